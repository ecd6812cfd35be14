package slots

import (
	"slices"

	"github.com/pawl-bft/pawl/translate/broadcast"
)

// slotOverhead stands for what a rule keeps about each member.
const slotOverhead = 256

// Slot is a rule's handle on the place that it fills.
type Slot struct {
	Sender int
	// Number counts the stream's slots from 1.
	Number uint64

	streams   *Streams
	rule      Rule
	said      [][]byte
	weight    int
	payload   []byte
	delivered bool
}

// Say sends a note to every member, the own one included.
func (s *Slot) Say(note []byte) {
	s.said = append(s.said, note)
	s.weigh(len(note))
	for i, read := range s.stream().reported {
		if inWindow(s.Number, read) {
			s.streams.outbox[i] = append(s.streams.outbox[i], Item{Sender: s.Sender, Number: s.Number, Note: note})
		}
	}
}

// Deliver fills the slot with a copy of payload, unless it is filled already.
func (s *Slot) Deliver(payload []byte) {
	if !s.delivered {
		s.payload, s.delivered = slices.Clone(payload), true
	}
}

// Delivered reports whether the slot is filled.
func (s *Slot) Delivered() bool { return s.delivered }

func (s *Slot) stream() *stream { return &s.streams.streams[s.Sender-1] }

func (s *Slot) weigh(bytes int) {
	s.weight += bytes
	s.stream().weight += bytes
}

type stream struct {
	// slots follows the forgotten ones.
	slots           []*Slot
	forgotten, read uint64
	weight          int
	// reported is how far each member says that it has read.
	reported []uint64
}

func inWindow(number, read uint64) bool { return number <= read || number-read <= broadcast.Window }

func (st *stream) last() uint64 { return st.forgotten + uint64(len(st.slots)) }

func (st *stream) next() ([]byte, bool) {
	if st.read == st.last() || !st.slots[st.read-st.forgotten].delivered {
		return nil, false
	}
	slot := st.slots[st.read-st.forgotten]
	payload := slot.payload
	slot.payload = nil
	st.read++
	return payload, true
}

// release moves a member's window on, and appends what was held back from it.
func (st *stream) release(member int, read uint64, items []Item) []Item {
	before := st.reported[member-1]
	st.reported[member-1] = max(before, read)
	if before >= st.last() {
		return items
	}
	for number := max(before+broadcast.Window, st.forgotten) + 1; number <= st.last() && inWindow(number, read); number++ {
		slot := st.slots[number-st.forgotten-1]
		for _, note := range slot.said {
			items = append(items, Item{Sender: slot.Sender, Number: number, Note: note})
		}
	}
	return items
}

// forget drops the slots that nobody needs, and the oldest if too much is kept.
func (st *stream) forget(linger bool) {
	everybody := slices.Min(st.reported)
	for st.forgotten < st.read && (st.weight > broadcast.Retain || !linger && st.forgotten < everybody) {
		st.weight -= st.slots[0].weight
		st.slots[0] = nil
		st.slots, st.forgotten = st.slots[1:], st.forgotten+1
	}
}

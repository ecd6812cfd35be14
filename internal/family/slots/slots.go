// Package slots turns a rule for broadcasting one payload into streams of them,
// in bounded memory.
//
// Each sender's stream is a row of numbered slots, and each slot runs the rule
// once. A member takes notes only for the broadcast.Window slots after those that
// it has read, and tells the others how far that is. They hold back what lies
// beyond, so nothing that a correct member says is ever dropped.
package slots

import (
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/broadcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// reportEvery is how many slots a member reads before it tells the others.
const reportEvery = broadcast.Window / 4

// Rule is one member's part in one slot.
type Rule interface {
	// Propose starts a slot of the own stream.
	Propose(payload []byte)
	// Hear takes a note, which is not empty, from any member: the own one too. A
	// rule must bound what it keeps and says, however much it hears.
	Hear(from int, note []byte) error
}

// Streams implements broadcast.Broadcast.
type Streams struct {
	// Linger keeps slots that everybody has read, as far as broadcast.Retain
	// allows, for a rule that may have more to do after its first delivery.
	Linger bool

	group   broadcast.Group
	newRule func(*Slot) Rule
	streams []stream
	sent    uint64
	// outbox is what each member has yet to be sent, or the own one to hear.
	outbox [][]Item
}

// New returns the streams of a group that has passed its Check.
func New(group broadcast.Group, newRule func(*Slot) Rule) *Streams {
	s := &Streams{group: group, newRule: newRule, streams: make([]stream, group.Members), outbox: make([][]Item, group.Members)}
	for i := range s.streams {
		s.streams[i].reported = make([]uint64, group.Members)
	}
	return s
}

// Group implements broadcast.Broadcast.
func (s *Streams) Group() broadcast.Group { return s.group }

// Ready implements broadcast.Broadcast.
func (s *Streams) Ready() bool { return s.sent < s.streams[s.group.Self-1].read+broadcast.Window }

// Send implements broadcast.Broadcast.
func (s *Streams) Send(payload []byte) {
	s.sent++
	// The slot is gone only if more members have lied than the group allows.
	if slot := s.slot(s.group.Self, s.sent); slot != nil {
		slot.rule.Propose(payload)
		s.hearSelf()
	}
}

// Next implements broadcast.Broadcast.
func (s *Streams) Next(sender int) ([]byte, bool) {
	if !s.group.Has(sender) {
		return nil, false
	}
	st := &s.streams[sender-1]
	payload, ok := st.next()
	if !ok {
		return nil, false
	}
	st.reported[s.group.Self-1] = st.read
	if st.read%reportEvery == 0 {
		for i := range s.outbox {
			if i != s.group.Self-1 {
				s.outbox[i] = append(s.outbox[i], Item{Sender: sender, Number: st.read})
			}
		}
	}
	st.forget(s.Linger)
	return payload, true
}

// Receive implements broadcast.Broadcast.
func (s *Streams) Receive(from int, message []byte) error {
	if !s.group.Has(from) || from == s.group.Self {
		return fmt.Errorf("a message from %d, which is no other member", from)
	}
	items, err := Decode(message)
	if err != nil {
		return fmt.Errorf("a malformed message: %w", err)
	}
	defer s.hearSelf()
	for _, item := range items {
		if err := s.hear(from, item); err != nil {
			return fmt.Errorf("slot %d of member %d: %w", item.Number, item.Sender, err)
		}
	}
	return nil
}

// Step implements broadcast.Broadcast.
func (s *Streams) Step(time.Time) (machine.Effects[[]byte], error) {
	var e machine.Effects[[]byte]
	for i, items := range s.outbox {
		for len(items) > 0 {
			var message []byte
			message, items = Encode(items)
			e.Sends = append(e.Sends, machine.Send{To: i + 1, Message: message})
		}
		clear(s.outbox[i])
		s.outbox[i] = s.outbox[i][:0]
	}
	return e, nil
}

// Certified implements broadcast.Broadcast. No rule uses a wormhole.
func (*Streams) Certified(wormhole.Certificate) {}

func (s *Streams) hear(from int, item Item) error {
	if !s.group.Has(item.Sender) {
		return fmt.Errorf("there are only %d members", s.group.Members)
	}
	st := &s.streams[item.Sender-1]
	if len(item.Note) == 0 {
		s.outbox[from-1] = st.release(from, item.Number, s.outbox[from-1])
		st.forget(s.Linger)
		return nil
	}
	if item.Number > st.read+broadcast.Window {
		return fmt.Errorf("the window ends at slot %d", st.read+broadcast.Window)
	}
	if slot := s.slot(item.Sender, item.Number); slot != nil {
		return slot.rule.Hear(from, item.Note)
	}
	return nil
}

func (s *Streams) hearSelf() {
	own := &s.outbox[s.group.Self-1]
	for i := 0; i < len(*own); i++ { //nolint:intrange // Hearing a note can add more.
		_ = s.hear(s.group.Self, (*own)[i]) // An own note is well formed.
	}
	clear(*own)
	*own = (*own)[:0]
}

// slot opens a slot if need be. It returns nil for one that is forgotten.
func (s *Streams) slot(sender int, number uint64) *Slot {
	st := &s.streams[sender-1]
	if number <= st.forgotten {
		return nil
	}
	for next := st.last() + 1; next <= number; next++ {
		slot := &Slot{Sender: sender, Number: next, streams: s}
		slot.rule = s.newRule(slot)
		st.slots = append(st.slots, slot)
		slot.weigh(slotOverhead * s.group.Members)
	}
	return st.slots[number-st.forgotten-1]
}

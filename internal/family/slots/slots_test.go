package slots

import (
	"math"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/translate/broadcast"
)

// repeating delivers the first note that it hears, and says it once.
type repeating struct{ *Slot }

func (r repeating) Propose(payload []byte) { _ = r.Hear(0, payload) }

func (r repeating) Hear(_ int, note []byte) error {
	if !r.Delivered() {
		r.Deliver(note[:1])
		r.Say(note)
	}
	return nil
}

func newStreams() *Streams {
	return New(broadcast.Group{Self: 1, Members: 2}, func(s *Slot) Rule { return repeating{s} })
}

func encode(items ...Item) []byte {
	message, _ := Encode(items)
	return message
}

// notes counts what a step sends, leaving out the reports.
func notes(t *testing.T, s *Streams) (count int) {
	t.Helper()
	e, _ := s.Step(time.Time{})
	for _, send := range e.Sends {
		items, err := Decode(send.Message)
		if err != nil {
			t.Fatal(err)
		}
		for _, item := range items {
			count += min(1, len(item.Note))
		}
	}
	return count
}

func TestWindowHoldsNotesBackAndSendsEachOnce(t *testing.T) {
	s := newStreams()
	for range 3 * broadcast.Window {
		s.Send([]byte("note"))
		s.Next(1)
	}
	if got := notes(t, s); got != broadcast.Window {
		t.Errorf("%d notes went to a member that has read nothing", got)
	}
	for _, c := range []struct {
		read uint64
		want int
	}{{4, 4}, {4, 0}, {0, 0}, {4, 0}, {math.MaxUint64, 2*broadcast.Window - 4}, {math.MaxUint64, 0}} {
		if err := s.Receive(2, encode(Item{Sender: 1, Number: c.read})); err != nil {
			t.Fatal(err)
		}
		if got := notes(t, s); got != c.want {
			t.Errorf("a report of %d released %d notes, want %d", c.read, got, c.want)
		}
	}
	if kept := len(s.streams[0].slots); kept != 0 {
		t.Errorf("%d slots are kept that all have read", kept)
	}
}

func TestSilentMemberCostsBoundedMemory(t *testing.T) {
	s, payload := newStreams(), make([]byte, broadcast.MaxPayload)
	most := broadcast.Retain / broadcast.MaxPayload
	for range 2 * most {
		s.Send(payload)
		s.Next(1)
	}
	if kept := len(s.streams[0].slots); kept > most || kept < most*9/10 {
		t.Errorf("%d slots are kept, where %d fit", kept, most)
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(encode(Item{Sender: 2, Number: broadcast.Window, Note: []byte("note")}, Item{Sender: 1, Number: 4}))
	f.Add(encode(Item{Sender: 2, Number: 1 << 20, Note: []byte("far ahead")}))
	f.Fuzz(func(t *testing.T, message []byte) {
		s := newStreams()
		_ = s.Receive(2, message)
		notes(t, s)
		for _, st := range s.streams {
			if len(st.slots) > broadcast.Window {
				t.Errorf("%d slots are open", len(st.slots))
			}
		}
	})
}

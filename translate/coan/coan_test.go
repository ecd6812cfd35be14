package coan

import (
	"encoding/binary"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/family/slots"
	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/broadcast"
)

// counting takes one byte as input, and decides after that many rounds.
type counting struct{}

func (counting) Check(int, int) error { return nil }

func (counting) Start(_ int, input []byte) (int, bool) {
	if len(input) != 1 {
		return 0, false
	}
	return int(input[0]), true
}

func (counting) Next(member, _ int, heard []Heard[int]) int {
	return heard[slices.IndexFunc(heard, func(h Heard[int]) bool { return h.Member == member })].State
}

func (counting) Decide(_, round, state int) ([]byte, bool) { return nil, round == state }

// script is member 1's broadcast among three, whose other streams the test writes.
type script struct {
	broadcast.Broadcast
	streams [4][][]byte
}

func (*script) Group() broadcast.Group { return broadcast.Group{Self: 1, Members: 3, Faults: 1} }
func (s *script) Send(payload []byte)  { s.streams[1] = append(s.streams[1], payload) }

func (s *script) Next(sender int) (payload []byte, ok bool) {
	if ok = len(s.streams[sender]) > 0; ok {
		payload, s.streams[sender] = s.streams[sender][0], s.streams[sender][1:]
	}
	return payload, ok
}

func (*script) Step(time.Time) (machine.Effects[[]byte], error) {
	return machine.Effects[[]byte]{}, nil
}

func (s *script) write(member int, input byte, supports ...support) {
	s.streams[member] = append(s.streams[member], claim{input: []byte{input}}.bytes())
	for _, support := range supports {
		s.streams[member] = append(s.streams[member], claim{support: support}.bytes())
	}
}

func TestFilter(t *testing.T) {
	for support, want := range map[support]int{0b011: 2, 0b110: 1, 0b010: 1, 0b101: 1, 0b111: 1, 0b1010: 1, 0: 1} {
		s := &script{}
		m, _ := Compile(counting{}, s, []byte{9})
		s.write(2, 9, support)
		if _, err := m.Step(time.Time{}); err != nil || m.filter.members[1].rounds != want {
			t.Errorf("support %b: %d states passed, want %d (%v)", support, m.filter.members[1].rounds, want, err)
		}
	}
}

func TestSpeaksOnlyWhileNeeded(t *testing.T) {
	s := &script{}
	m, _ := Compile(counting{}, s, []byte{1})
	s.write(2, 1, 0b011, 0b011, 0b011, 0b011, 0b011)
	if e, _ := m.Step(time.Time{}); len(e.Outputs) != 1 || m.round != 2 {
		t.Fatalf("with all decided after round 1: %d outputs, round %d", len(e.Outputs), m.round)
	}
	s.write(3, 3, 0b101, 0b101, 0b101)
	if e, _ := m.Step(time.Time{}); len(e.Outputs) != 0 || m.round != 4 {
		t.Errorf("with a late member that needs 3 rounds: %d outputs, round %d", len(e.Outputs), m.round)
	}
}

func TestEndlessProtocolIsStopped(t *testing.T) {
	s := &script{}
	m, _ := Compile(counting{}, s, []byte{0})
	s.write(2, 0, slices.Repeat([]support{0b011}, 2*MaxRounds)...)
	if _, err := m.Step(time.Time{}); err == nil || len(m.filter.rounds) != MaxRounds {
		t.Errorf("after %d rounds: %v", len(m.filter.rounds), err)
	}
}

func TestTooFewMembers(t *testing.T) {
	if _, err := TwoStep(broadcast.Group{Self: 1, Members: 8, Faults: 2}); err == nil || !strings.Contains(err.Error(), "4t+1 = 9") {
		t.Errorf("TwoStep: %v", err)
	}
	if _, err := ThreeStep(broadcast.Group{Self: 1, Members: 3, Faults: 1}); err == nil || !strings.Contains(err.Error(), "3t+1 = 4") {
		t.Errorf("ThreeStep: %v", err)
	}
}

func voteFor(levels uint16, payload string) []byte {
	note := append(binary.BigEndian.AppendUint16(nil, levels), payload...)
	message, _ := slots.Encode([]slots.Item{{Sender: 5, Number: 1, Note: note}})
	return message
}

// Random runs seldom climb far, so this takes each level by itself.
func TestEveryLevelLeadsToDelivery(t *testing.T) {
	for level := 1; level <= ready; level++ {
		b, _ := TwoStep(broadcast.Group{Self: 1, Members: 5, Faults: 1})
		for from := 2; from <= 5; from++ {
			if _, ok := b.Next(5); ok != (level == ready && from == 5) {
				t.Fatalf("level %d, after %d votes: delivered is %v", level, from-2, ok)
			}
			if err := b.Receive(from, voteFor(1<<level, "payload")); err != nil {
				t.Fatal(err)
			}
		}
		var said uint16
		e, _ := b.Step(time.Time{})
		items, _ := slots.Decode(e.Sends[0].Message)
		for _, item := range items {
			said |= binary.BigEndian.Uint16(item.Note)
		}
		_, delivered := b.Next(5)
		if want := ^uint16(0) << min(level+1, ready); said != want || delivered != (level < ready-1) {
			t.Errorf("level %d: voted %016b, want %016b; delivered is %v", level, said, want, delivered)
		}
	}
}

func FuzzClaim(f *testing.F) {
	f.Add(claim{input: []byte{3}}.bytes(), claim{support: 0b011}.bytes())
	f.Fuzz(func(t *testing.T, first, second []byte) {
		s := &script{}
		m, _ := Compile(counting{}, s, []byte{2})
		s.streams[2] = [][]byte{first, second}
		s.write(3, 2, 0b101)
		if e, err := m.Step(time.Time{}); err != nil || len(e.Outputs) != 1 {
			t.Errorf("a liar kept member 1 from deciding: %v", err)
		}
	})
}

func FuzzVotes(f *testing.F) {
	f.Add(voteFor(1, "payload"))
	f.Add(voteFor(0xffff, ""))
	f.Fuzz(func(t *testing.T, message []byte) {
		for _, open := range []func(broadcast.Group) (broadcast.Broadcast, error){TwoStep, ThreeStep} {
			b, _ := open(broadcast.Group{Self: 1, Members: 5, Faults: 1})
			_ = b.Receive(5, message)
			for sender := 1; sender <= 5; sender++ {
				if _, ok := b.Next(sender); ok {
					t.Errorf("one member's votes delivered a payload from %d", sender)
				}
			}
		}
	})
}

package oarcast

import (
	"crypto/ed25519"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/broadcast"
)

// script is member 1's broadcast among three, whose other streams the test writes.
type script struct {
	broadcast.Broadcast
	streams [4][][]byte
	sent    []entry
}

func (*script) Group() broadcast.Group { return broadcast.Group{Self: 1, Members: 3, Faults: 1} }
func (*script) Ready() bool            { return true }

func (s *script) Send(payload []byte) {
	entries, err := parseEntries(payload, 3)
	if err != nil || len(payload) > broadcast.MaxPayload {
		panic("an own payload that others would refuse")
	}
	s.sent = append(s.sent, entries...)
}

func (s *script) Next(sender int) (payload []byte, ok bool) {
	if ok = len(s.streams[sender]) > 0; ok {
		payload, s.streams[sender] = s.streams[sender][0], s.streams[sender][1:]
	}
	return payload, ok
}

func (*script) Step(time.Time) (machine.Effects[[]byte], error) {
	return machine.Effects[[]byte]{}, nil
}

// forwarder sends each input to the member that its first byte names, and outputs
// what it is sent.
type forwarder struct{}

func (forwarder) Handle(from int, message []byte, send Send) {
	if from == Outside {
		send(int(message[0]), message)
	} else {
		send(Outside, message)
	}
}

// backlog has room for two of forwarder's one-byte messages.
const backlog = 2 * (1 + messageOverhead)

func scripted(t testing.TB) (*Machine, *script) {
	t.Helper()
	s := &script{}
	m, err := Translate(System{
		Actor: func(int) Actor { return forwarder{} }, Backlog: backlog,
		Valid: func(_ int, input []byte) bool { return len(input) > 0 },
	}, s)
	if err != nil {
		t.Fatal(err)
	}
	return m, s
}

func outputs(t testing.TB, m *Machine) (count int) {
	t.Helper()
	for {
		e, err := m.Step(time.Unix(1, 0))
		if err != nil {
			t.Fatal(err)
		}
		if count += len(e.Outputs); e.Wake.IsZero() {
			return count
		}
	}
}

func forward(to byte) entry { return entry{action: handleInput, input: []byte{to}} }

func TestReplay(t *testing.T) {
	flood := []entry{forward(3), forward(3), forward(3)}
	for _, c := range []struct {
		name         string
		second       []entry
		third        []entry
		wantForwards int
	}{
		{"a message", []entry{forward(1)}, nil, 1},
		{"an invalid input ends the stream", []entry{forward(1), {action: handleInput}, forward(1)}, nil, 1},
		{"a message that was never sent is awaited", []entry{{action: handleNext, member: 3}, forward(1)}, nil, 0},
		{"and taken when it is", []entry{{action: handleNext, member: 3}, forward(1)}, []entry{forward(2)}, 1},
		{"a flood pauses its sender", append(flood, forward(1)), nil, 0},
		{"until the receiver catches up", append(flood, forward(1)), []entry{{action: handleNext, member: 2}}, 1},
		{"or the sender gives up on it", append(flood, entry{action: giveUp, member: 3}, forward(3), forward(1)), nil, 1},
		{"giving up early ends the stream", []entry{{action: giveUp, member: 3}, forward(1)}, nil, 0},
	} {
		m, s := scripted(t)
		s.streams[2], s.streams[3] = [][]byte{encodeEntries(c.second)}, [][]byte{encodeEntries(c.third)}
		if got := outputs(t, m); got != c.wantForwards {
			t.Errorf("%s: %d messages arrived, want %d", c.name, got, c.wantForwards)
		}
	}
}

func TestGivesUpOnASilentMember(t *testing.T) {
	m, s := scripted(t)
	for range maxWaiting {
		if err := m.Submit([]byte{2}); err != nil {
			t.Fatal(err)
		}
	}
	if err := m.Submit([]byte{2}); !errors.Is(err, ErrBusy) {
		t.Errorf("one input too many: %v", err)
	}
	outputs(t, m)
	if held := len(m.replicas[0].out[1].messages); held != 3 || len(s.sent) != maxWaiting+1 || s.sent[3].action != giveUp {
		t.Errorf("%d messages are held after %d entries, of which the fourth is %+v", held, len(s.sent), s.sent[3])
	}
}

func TestLargestInputsFit(t *testing.T) {
	m, s := scripted(t)
	if err := m.Submit(make([]byte, MaxInput+1)); err == nil {
		t.Error("an input over the limit was taken")
	}
	for range 2 {
		if err := m.Submit(make([]byte, MaxInput)); err != nil {
			t.Fatal(err)
		}
	}
	if outputs(t, m); len(s.sent) != 2 {
		t.Errorf("%d of 2 inputs were broadcast", len(s.sent))
	}
}

func signed(t testing.TB, self, members, faults int) Signed {
	t.Helper()
	var own ed25519.PrivateKey
	var public []ed25519.PublicKey
	for member := 1; member <= members; member++ {
		key := ed25519.NewKeyFromSeed(append(make([]byte, ed25519.SeedSize-1), byte(member)))
		if public = append(public, key.Public().(ed25519.PublicKey)); member == self {
			own = key
		}
	}
	keys, err := Ed25519(own, public)
	if err != nil {
		t.Fatal(err)
	}
	return Signed{Group: broadcast.Group{Self: self, Members: members, Faults: faults}, Keys: keys}
}

func TestTooFewMembers(t *testing.T) {
	if _, err := New(signed(t, 1, 6, 2)); err == nil || !strings.Contains(err.Error(), "3t+1 = 7") {
		t.Errorf("OARcast: %v", err)
	}
	if _, err := NewARcast(signed(t, 1, 4, 2)); err == nil || !strings.Contains(err.Error(), "2t+1 = 5") {
		t.Errorf("ARcast: %v", err)
	}
}

func TestSignaturesHoldForOneRun(t *testing.T) {
	sender, _ := NewARcast(signed(t, 2, 3, 1))
	if err := sender.Submit([]byte("message")); err != nil {
		t.Fatal(err)
	}
	e, _ := sender.Step(time.Time{})
	for run := range byte(2) {
		cfg := signed(t, 1, 3, 1)
		cfg.Run[0] = run
		a, _ := NewARcast(cfg)
		if err := a.Receive(2, e.Sends[0].Message); errors.Is(err, errSignature) != (run != 0) {
			t.Errorf("in run %d: %v", run, err)
		}
	}
}

func FuzzEntries(f *testing.F) {
	f.Add(encodeEntries([]entry{forward(3), forward(1), {action: handleNext, member: 2}, {action: giveUp, member: 3}}))
	f.Fuzz(func(t *testing.T, payload []byte) {
		m, s := scripted(t)
		s.streams[2] = [][]byte{payload}
		outputs(t, m)
		for to, c := range m.replicas[1].out {
			if c.size > backlog+MaxInput+messageOverhead {
				t.Errorf("%d bytes are held for member %d", c.size, to+1)
			}
		}
	})
}

// No message from one member can make OARcast deliver, or ARcast blame another.
func FuzzReceive(f *testing.F) {
	receiver, sender := signed(f, 1, 4, 1), signed(f, 2, 4, 1)
	o, _ := New(sender)
	o.Send([]byte("ordered"))
	ordered, _ := o.Step(time.Time{})
	f.Add(ordered.Sends[0].Message)
	a, _ := NewARcast(sender)
	_ = a.Submit([]byte("unordered"))
	unordered, _ := a.Step(time.Time{})
	f.Add(unordered.Sends[0].Message)
	f.Fuzz(func(t *testing.T, message []byte) {
		o, _ := New(receiver)
		a, _ := NewARcast(receiver)
		_, _ = o.Receive(2, message), a.Receive(2, message)
		for member := 1; member <= 4; member++ {
			if _, ok := o.Next(member); ok || member != 2 && a.Convicted(member) {
				t.Errorf("one message settled the stream of member %d", member)
			}
		}
	})
}

package bg

import (
	"bytes"
	"strings"
	"testing"
	"time"

	wire "github.com/pawl-bft/pawl/internal/family/bgwire"
	"github.com/pawl-bft/pawl/machine"
)

func TestTooFewSimulatorsNamesTheBound(t *testing.T) {
	for want, g := range map[string]Group{
		"needs 3t+1 = 4": {Self: 1, Simulators: 3, Faults: 1},
		"needs 2t+1 = 5": {Self: 1, Simulators: 4, Faults: 2, Model: Crash},
		"give 1 to 4":    {Self: 5, Simulators: 4, Faults: 1},
	} {
		if _, err := NewAgreement(g, 1, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", g, err, want)
		}
	}
}

// counter passes a number to and fro, and decides it at 6.
type counter struct {
	other int
	last  byte
}

func (c *counter) Start([]byte) []machine.Send {
	if c.other == 1 {
		return nil
	}
	return []machine.Send{{To: 2, Message: []byte{1}}}
}

func (c *counter) Receive(_ int, message []byte) []machine.Send {
	if c.last = message[0]; c.last == 6 {
		return nil
	}
	return []machine.Send{{To: c.other, Message: []byte{c.last + 1}}}
}

func (c *counter) Decision() ([]byte, bool) { return []byte{c.last}, c.last == 6 }

func TestStepsAreBounded(t *testing.T) {
	run := func(steps int) ([]Outcome, error) {
		algorithm := Algorithm{Processes: 2, Steps: steps, New: func(number int) Process { return &counter{other: 3 - number} }}
		s, err := NewSimulation(Group{Self: 1, Simulators: 1}, algorithm, nil)
		if err != nil {
			return nil, err
		}
		e, err := s.Step(time.Time{})
		return e.Outputs, err
	}
	if got, err := run(3); err != nil || len(got) != 1 || got[0].Process != 1 {
		t.Errorf("with enough steps: %v, %v", got, err)
	}
	for steps, want := range map[int]string{2: "raise Steps", MaxObjects: "Processes*(Steps+1)"} {
		if _, err := run(steps); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("with %d steps: got %v, want %q", steps, err, want)
		}
	}
}

func TestFloodIsBounded(t *testing.T) {
	const objects = 3
	a, err := NewAgreement(Group{Self: 1, Simulators: 4, Faults: 1}, objects, nil)
	if err != nil {
		t.Fatal(err)
	}
	for i := range 10_000 {
		m := wire.Message{Kind: wire.ValueWitness, Proposer: 2, Turn: i % 50, Content: wire.Content{Value: strings.Repeat("x", i/50)}}
		if err := a.Receive(4, m.Bytes()); (err == nil) != (m.Turn < objects) {
			t.Fatalf("turn %d: %v", m.Turn, err)
		}
	}
	kept := 0
	for _, p := range a.proposers[1].open {
		kept += len(p.value.witnesses.options)
	}
	if kept != objects {
		t.Errorf("%d values are kept for %d turns", kept, objects)
	}
}

// FuzzReceive gives a simulator one liar's messages.
func FuzzReceive(f *testing.F) {
	value := wire.Message{Kind: wire.Value, Proposer: 2, Content: wire.Content{Value: "v"}}
	for kind := range wire.AnswerWitness + 1 {
		f.Add(value.Bytes(), wire.Message{Kind: kind, Proposer: 2, Content: wire.Content{Value: "v", Set: 3, Answerer: 2}}.Bytes())
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		a, err := NewAgreement(Group{Self: 1, Simulators: 4, Faults: 1}, 2, nil)
		if err != nil {
			t.Fatal(err)
		}
		for _, b := range [][]byte{first, second} {
			if m, err := wire.Parse(b, 4, 2); err == nil && !bytes.Equal(m.Bytes(), b) {
				t.Errorf("%+v has two encodings", m)
			}
			_ = a.Receive(2, b)
			if e, _ := a.Step(time.Time{}); len(e.Outputs) > 0 {
				t.Errorf("one liar had %v decided", e.Outputs)
			}
		}
	})
}

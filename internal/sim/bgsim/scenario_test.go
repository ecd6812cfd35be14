package bgsim

import (
	"fmt"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/sim/machinesim"
	"github.com/pawl-bft/pawl/internal/sim/simtest"
	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/bg"
	"github.com/pawl-bft/pawl/translate/bg/kset"
)

func TestSweep(t *testing.T) {
	t.Run("agreement", func(t *testing.T) {
		simtest.Sweep(t, Agreement(), 336, "object blocked", "a liar's valid value decided", "liar: invalid value", "liar: false view", "message refused")
	})
	t.Run("simulation", func(t *testing.T) {
		simtest.Sweep(t, Simulation(), 168, "process blocked", "k values decided", "liar: invalid value", "liar: false view")
	})
}

func TestRepeatable(t *testing.T) {
	for _, s := range []sim.Scenario{Agreement(), Simulation()} {
		s.Sizes = []int{4}
		simtest.Repeatable(t, s)
	}
}

// bare runs a process straight on the network.
type bare struct {
	process bg.Process
	sends   []machine.Send
}

func (b *bare) Receive(from int, message []byte) error {
	b.sends = append(b.sends, b.process.Receive(from, message)...)
	return nil
}

func (b *bare) Step(time.Time) (e machine.Effects[string], _ error) {
	e.Sends, b.sends = b.sends, nil
	if value, ok := b.process.Decision(); ok {
		e.Outputs = []string{string(value)}
	}
	return e, nil
}

// The liar only tells each process a different valid input. TestSweep holds the same
// code to the same task under simulation.
func TestBareExampleFailsUnderALiar(t *testing.T) {
	s := sim.Scenario{Adversaries: []string{crash, equivocate}, Play: func(w *sim.World) {
		spec := task{k: 2, inputs: []string{"1", "2", "3", "4"}}
		algorithm, _ := kset.New(w.Nodes, spec.k, 1)
		g := machinesim.New[string](w, sim.Reliable, label)
		for number := 1; number <= w.Nodes; number++ {
			p := algorithm.New(number)
			party := g.Add(number, &bare{process: p, sends: p.Start(fmt.Append(nil, number))})
			if number > 1 {
				party.Output = func(value string) { spec.decide(w, value) }
			} else if w.Adversary == equivocate {
				party.Tamper = func(to int, _ []byte) [][]byte { return [][]byte{fmt.Append(nil, to)} }
			} else {
				w.After(w.Between(0, sim.Latency), party.Crash)
			}
		}
		w.RunFor(forever)
	}}
	if r := s.Sweep(t.Context(), sim.Case{Nodes: 4, Adversary: crash}, 200).Failed; r != nil {
		t.Errorf("with a crash: %v", r.Violation)
	}
	if r := s.Sweep(t.Context(), sim.Case{Nodes: 4, Adversary: equivocate}, 200).Failed; r == nil || r.Violation.Property != "k-agreement" {
		t.Errorf("with a liar: %+v, want too many values", r)
	}
}

// TestCost measures one object to which all propose.
func TestCost(t *testing.T) {
	for _, c := range []struct {
		group            bg.Group
		messages, delays int
	}{
		{bg.Group{Simulators: 3, Faults: 1, Model: bg.Crash}, 54, 4},
		{bg.Group{Simulators: 4, Faults: 1}, 276, 6},
		{bg.Group{Simulators: 5, Faults: 2, Model: bg.Crash}, 280, 4},
		{bg.Group{Simulators: 7, Faults: 2}, 1596, 6},
	} {
		s := sim.Scenario{Play: func(w *sim.World) {
			r := &run[bg.Decision]{World: w, group: c.group, network: machinesim.New[bg.Decision](w, sim.Ordered, label)}
			r.network.Lockstep = true
			delays := 0
			for number := 1; number <= w.Nodes; number++ {
				a, err := bg.NewAgreement(r.self(number), 1, nil)
				r.must(err)
				r.must(a.Propose(0, fmt.Append(nil, number)))
				r.add(number, a).Output = func(bg.Decision) { delays = int(w.Elapsed() / machinesim.Delay) }
			}
			w.RunFor(forever)
			t.Logf("n = %d: %d messages and %d delays for an object", w.Nodes, r.network.Messages, delays)
			if r.network.Messages != c.messages || delays != c.delays {
				t.Errorf("docs/family.md has %d and %d", c.messages, c.delays)
			}
		}}
		if v := s.Run(sim.Case{Nodes: c.group.Simulators, Adversary: sim.Honest}).Violation; v != nil {
			t.Error(v)
		}
	}
}

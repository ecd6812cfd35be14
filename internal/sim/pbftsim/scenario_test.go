package pbftsim

import (
	"testing"

	"github.com/pawl-bft/pawl/consensus/pbft"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/sim/machinesim"
	"github.com/pawl-bft/pawl/internal/sim/simtest"
)

func TestSweep(t *testing.T) {
	t.Run("all", func(t *testing.T) {
		simtest.Sweep(t, Scenario(), 400,
			"new view", "view change with prepared batches", "null request", "stable checkpoint", "state transfer",
			"executed between views", "liar: rival batch", "liar: false chunk", "liar: false manifest", "liar: false new view")
	})
}

func TestRepeatable(t *testing.T) { simtest.Repeatable(t, Scenario()) }

// TestCost measures one operation, after the first round of statuses.
func TestCost(t *testing.T) {
	for _, n := range []int{4, 7} {
		s := sim.Scenario{Play: func(w *sim.World) {
			r := newRun(w, sim.Ordered, 1, pbft.MaxInterval)
			r.group.Lockstep = true
			for number := 1; number <= n; number++ {
				r.addReplica(number)
			}
			w.RunFor(2 * machinesim.Delay)
			before, start := r.group.Messages, w.Elapsed()
			r.addClient(n+1, 1)
			w.RunUntil(patience, func() bool { return r.history.unfinished == 0 })
			messages, delays := r.group.Messages-before, int((w.Elapsed()-start)/machinesim.Delay)
			t.Logf("n = %d: %d messages and %d delays for an operation", n, messages, delays)
			if want := 1 + 2*n*(n-1) + n; messages != want || delays != 5 {
				t.Errorf("the paper has %d messages and 5 delays", want)
			}
		}}
		if v := s.Run(sim.Case{Nodes: n, Adversary: sim.Honest}).Violation; v != nil {
			t.Error(v)
		}
	}
}

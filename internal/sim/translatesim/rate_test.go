package translatesim

import (
	"math"
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/internal/sim"
)

// The rate is how much the spread shrinks in one message delay. It joins the least
// that any round shrank it to the longest that rounds took in any run. Within has
// only averaging rounds; the two median rounds of New usually leave no spread.
func TestConvergenceMatchesTableII(t *testing.T) {
	for _, version := range []struct {
		substrate substrate
		table     []float64
	}{
		{onTwoStep, []float64{4: 2, 2.24, 2.45, 2.65, 2.83}},
		{onThreeStep, []float64{3: 1.44, 1.59, 1.71, 1.82, 1.91, 2}},
	} {
		for c := version.substrate.redundancy; c <= 8; c++ {
			var factors []float64
			var pace float64
			s := sim.Scenario{Adversaries: []string{sim.Honest, selective, equivocate, extreme}, Play: func(w *sim.World) {
				cluster := newCluster(w, version.substrate, bounded, sim.Reliable)
				cluster.faults, cluster.faulty = 1, w.Liars(1)
				run := playApprox(cluster, 0.1, true, compiled)
				factors, pace = append(factors, run.contractions()...), max(pace, run.pace)
			}}
			for seed := range uint64(40) {
				if r := s.Run(sim.Case{Seed: seed, Nodes: c + 1}); r.Violation != nil {
					t.Fatalf("c = %d, seed %d: %v", c, seed, r.Violation)
				}
			}
			if len(factors) == 0 {
				t.Fatalf("%s, c = %d: no run had a spread to measure", version.substrate.name, c)
			}
			rate := math.Pow(slices.Min(factors), 1/pace)
			t.Logf("%s, c = %d: %.2f delays a round, least of %d contractions %.2f, rate %.2f, Table II %.2f",
				version.substrate.name, c, pace, len(factors), slices.Min(factors), rate, version.table[c])
			if math.Round(rate*100)/100 < version.table[c] {
				t.Errorf("%s, c = %d: the rate is below the paper's", version.substrate.name, c)
			}
		}
	}
}

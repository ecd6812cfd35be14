package consensussim

import (
	"testing"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/sim/simtest"
)

func TestSweep(t *testing.T) {
	for _, s := range []sim.Scenario{MR(), MREndorsed(), BenOr()} {
		t.Run(s.Name, func(t *testing.T) {
			simtest.Sweep(t, s, 4000,
				"decided: in round 1", "decided: in round 2", "decided: in round 3 or later",
				"crash", "wrong suspicion", "stream held back")
		})
	}
}

func TestRepeatable(t *testing.T) {
	for _, s := range []sim.Scenario{MR(), MREndorsed(), BenOr()} {
		t.Run(s.Name, func(t *testing.T) { simtest.Repeatable(t, s) })
	}
}

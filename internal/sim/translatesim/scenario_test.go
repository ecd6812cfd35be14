package translatesim

import (
	"testing"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/sim/simtest"
)

func TestSweep(t *testing.T) {
	casts := []string{"window full", "delivered from a liar", "message refused"}
	for _, c := range []struct {
		scenario sim.Scenario
		seeds    int
		branches []string
	}{
		{ARcast(), 360, append(casts, "liar convicted")},
		{OARcast(), 144, casts},
		{Broadcast(), 336, append(casts, "on wormholes", "on three steps", "on two steps", "wormhole: refused a liar")},
		{VR(), 144, []string{"view change on wormholes", "view change on OARcast", "wormhole: refused a liar"}},
		{Approx(), 378, []string{"on wormholes", "on wormholes at 3t+1", "on three steps", "on two steps", "decisions differ"}},
	} {
		t.Run(c.scenario.Name, func(t *testing.T) { simtest.Sweep(t, c.scenario, c.seeds, c.branches...) })
	}
}

func TestRepeatable(t *testing.T) {
	for _, s := range []sim.Scenario{ARcast(), OARcast(), Broadcast(), VR(), Approx()} {
		t.Run(s.Name, func(t *testing.T) { simtest.Repeatable(t, s) })
	}
}

package logsim

import (
	"testing"

	"github.com/pawl-bft/pawl/internal/sim/simtest"
)

func TestSweep(t *testing.T) {
	simtest.Sweep(t, Scenario(), 920)
}

func TestRepeatable(t *testing.T) { simtest.Repeatable(t, Scenario()) }

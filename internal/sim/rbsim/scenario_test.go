package rbsim

import (
	"testing"

	"github.com/pawl-bft/pawl/internal/sim/simtest"
)

func TestSweep(t *testing.T) {
	simtest.Sweep(t, Scenario(), 440,
		"pull", "queue full", "crash: while signing", "frame: from another holder", "frame: does not follow",
		"frame: does not verify", "liar: recertified", "wormhole: refused a liar",
		"network: lost", "network: late", "network: duplicated", "network: partition", "network: one-way partition")
}

func TestRepeatable(t *testing.T) { simtest.Repeatable(t, Scenario()) }

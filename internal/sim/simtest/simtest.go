// Package simtest holds the tests that every scenario must pass.
package simtest

import (
	"os"
	"strconv"
	"testing"

	"github.com/pawl-bft/pawl/internal/sim"
)

// SeedsVariable names the environment variable that overrides how many seeds
// Sweep runs.
const SeedsVariable = "PAWL_SIM_SEEDS"

// Sweep runs the seeds from 1 on across all sizes and adversaries. It fails the
// test on a violation, and if one of the branches was never reached.
func Sweep(t *testing.T, s sim.Scenario, seeds int, branches ...string) {
	t.Helper()
	if text := os.Getenv(SeedsVariable); text != "" {
		var err error
		if seeds, err = strconv.Atoi(text); err != nil || seeds < 1 {
			t.Fatalf("%s is %q: set it to a positive number", SeedsVariable, text)
		}
	}
	sum := s.Sweep(t.Context(), sim.Case{Seed: 1}, seeds)
	if r := sum.Failed; r != nil {
		t.Fatalf("%s\n%v", s.Replay(r.Case), r.Violation)
	}
	t.Logf("%d runs of %s reached:\n%v", sum.Runs, s.Name, sum.Counts)
	for _, branch := range branches {
		if sum.Counts[branch] == 0 {
			t.Errorf("%d runs of %s never reached %q", sum.Runs, s.Name, branch)
		}
	}
}

// Repeatable fails the test unless, for each adversary, a seed gives the same
// trace twice and the same schedule without a trace, and another seed does not.
func Repeatable(t *testing.T, s sim.Scenario) {
	t.Helper()
	for i, adversary := range s.Adversaries {
		first := s.Trace(sim.Case{Seed: uint64(i), Adversary: adversary})
		c := first.Case
		if s.Trace(c).Trace.Mermaid() != first.Trace.Mermaid() {
			t.Errorf("two traces differ: %s", s.Replay(c))
		}
		if s.Run(c).Fingerprint != first.Fingerprint {
			t.Errorf("tracing changes the run: %s", s.Replay(c))
		}
		if c.Seed++; s.Run(c).Fingerprint == first.Fingerprint {
			t.Errorf("the seed before gives the same run: %s", s.Replay(c))
		}
	}
}

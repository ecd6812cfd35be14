// Package simtest holds the tests that every scenario must pass.
package simtest

import (
	"os"
	"strconv"
	"testing"

	"github.com/pawl-bft/pawl/internal/sim"
)

// Sweep runs the seeds from 1 on across all sizes and adversaries. It fails the
// test on a violation, and if one of the branches was never reached.
//
// PAWL_SIM_SEEDS overrides the number of seeds, and PAWL_SIM_SEED names the only
// one to run.
func Sweep(t *testing.T, s sim.Scenario, seeds int, branches ...string) {
	t.Helper()
	first := 1
	if seed, ok := variable(t, "PAWL_SIM_SEED"); ok {
		first, seeds, branches = seed, 1, nil
	} else if n, ok := variable(t, "PAWL_SIM_SEEDS"); ok {
		seeds = n
	}
	sum := s.Sweep(t.Context(), sim.Case{Seed: uint64(first)}, seeds)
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

func variable(t *testing.T, name string) (int, bool) {
	t.Helper()
	text := os.Getenv(name)
	if text == "" {
		return 0, false
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < 1 {
		t.Fatalf("%s is %q: set it to a positive number", name, text)
	}
	return n, true
}

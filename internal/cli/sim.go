package cli

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pawl-bft/pawl/internal/sim"
)

type simFlags struct {
	first         sim.Case
	seed          uint64
	seeds         int
	trace, counts bool
}

func newSimCommand(scenarios []sim.Scenario) *cobra.Command {
	var f simFlags
	names := make([]string, len(scenarios))
	for i, s := range scenarios {
		names[i] = s.Name
	}
	cmd := &cobra.Command{
		Use:   "sim PROTOCOL",
		Short: "Run a protocol against liars and failing machines in the simulator",
		Long:  simHelp(scenarios),
		Example: `  pawl sim atomicbcast --seeds 1000
  pawl sim mr2fbc --nodes 3 --adversary bottom --seed 7 --trace`,
		Args:      arguments("PROTOCOL"),
		ValidArgs: names,
		RunE: func(cmd *cobra.Command, args []string) error {
			i := slices.Index(names, args[0])
			if i < 0 {
				return usagef("unknown protocol %q; choose from %s", args[0], strings.Join(names, ", "))
			}
			if err := f.settle(cmd, scenarios[i]); err != nil {
				return err
			}
			return f.run(cmd, scenarios[i])
		},
	}
	flags := cmd.Flags()
	flags.IntVar(&f.first.Nodes, "nodes", 0, "the number of members (default: the seed picks it)")
	flags.StringVar(&f.first.Adversary, "adversary", "", "how the faulty members behave (default: the seed picks it)")
	flags.IntVar(&f.seeds, "seeds", 100, "how many seeds to run")
	flags.Uint64Var(&f.first.Seed, "from", 1, "the first of those seeds")
	flags.Uint64Var(&f.seed, "seed", 0, "run only this seed")
	flags.BoolVar(&f.trace, "trace", false, "print a Mermaid sequence diagram of the run that failed, or else of the first")
	flags.BoolVar(&f.counts, "counts", false, "also print how often each fault and rare branch was reached")
	return cmd
}

func simHelp(scenarios []sim.Scenario) string {
	const indent, width = "      ", 80
	var b strings.Builder
	b.WriteString(`Run a protocol's production code on a simulated network and disk, and check its
properties on every run. A seed fixes the whole run. On a violation the exit
status is 1, and the message gives the command that replays it.

Protocols, with their adversaries:`)
	for _, s := range scenarios {
		fmt.Fprintf(&b, "\n\n  %s: %s", s.Name, s.Summary)
		column := width
		for _, adversary := range s.Adversaries {
			if column+1+len(adversary) > width {
				b.WriteString("\n" + indent)
				column = len(indent)
			}
			b.WriteString(" " + adversary)
			column += 1 + len(adversary)
		}
	}
	return b.String()
}

// settle checks the flags, and turns --seed into a sweep of one.
func (f *simFlags) settle(cmd *cobra.Command, s sim.Scenario) error {
	given := cmd.Flags().Changed
	if given("seed") {
		if given("seeds") || given("from") {
			return usagef("--seed runs one seed; leave out --seeds and --from")
		}
		f.first.Seed, f.seeds = f.seed, 1
	}
	switch {
	case f.seeds < 1:
		return usagef("--seeds is %d; give 1 or more", f.seeds)
	case f.first.Seed > math.MaxUint64-uint64(f.seeds-1):
		return usagef("the last seed would not fit in 64 bits; lower --from")
	case given("nodes") && f.first.Nodes < 1:
		return usagef("--nodes is %d; give %d or more", f.first.Nodes, s.MinNodes)
	}
	if err := s.Check(f.first); err != nil {
		return usageError{err}
	}
	return nil
}

func (f *simFlags) run(cmd *cobra.Command, s sim.Scenario) error {
	sum := s.Sweep(cmd.Context(), f.first, f.seeds)
	report := cmd.OutOrStdout()
	if f.trace {
		drawn := f.first
		if sum.Failed != nil {
			drawn = sum.Failed.Case
		}
		if _, err := fmt.Fprint(report, s.Trace(drawn).Trace.Mermaid()); err != nil {
			return err
		}
		// The diagram must be all that a pipe gets.
		report = cmd.ErrOrStderr()
	}
	if f.counts {
		if _, err := fmt.Fprint(report, sum.Counts); err != nil {
			return err
		}
	}
	if r := sum.Failed; r != nil {
		if _, err := fmt.Fprintf(report, "%s: seed %d failed\n", s.Name, r.Seed); err != nil {
			return err
		}
		return fmt.Errorf("seed %d: %w\nreplay it with: %s --trace", r.Seed, r.Violation, s.Replay(r.Case))
	}
	if sum.Runs < f.seeds {
		return fmt.Errorf("interrupted after %d of %d seeds, with no violation so far", sum.Runs, f.seeds)
	}
	_, err := fmt.Fprintf(report, "%s: %d of %d seeds passed\n", s.Name, sum.Runs, f.seeds)
	return err
}

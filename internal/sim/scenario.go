package sim

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Scenario is one protocol with its adversaries and its checks.
type Scenario struct {
	// Name is the argument of `pawl sim`, and Summary a line for its help.
	Name, Summary string
	// Adversaries names the ways in which faulty members may behave.
	Adversaries []string
	// MinNodes is the smallest cluster that makes sense, and MaxNodes the largest
	// that can be run. Zero stands for limit.Members.
	MinNodes, MaxNodes int
	// Bound, if set, is the formula that MinNodes comes from.
	Bound string
	// Sizes are the cluster sizes that a sweep covers unless it is given one.
	// Nil means 3, 4, 5 and 7.
	Sizes []int
	// Play sets up the case in w, runs it, and calls w.Fail on a violation.
	Play func(w *World)
}

// Case fixes a run.
type Case struct {
	Seed      uint64
	Nodes     int
	Adversary string
}

// Violation is a property that did not hold.
type Violation struct { //nolint:errname // It is a result first, and an error only for printing.
	// Property is a short name, such as "MVC2" or "progress".
	Property, Detail string
}

func (v *Violation) Error() string { return v.Property + " violated: " + v.Detail }

// Counts says how often each branch of interest was reached.
type Counts map[string]int

// String lists the branches by name, one to a line.
func (c Counts) String() string {
	var b strings.Builder
	for _, branch := range slices.Sorted(maps.Keys(c)) {
		fmt.Fprintf(&b, "%10d  %s\n", c[branch], branch)
	}
	return b.String()
}

// Result is the outcome of a run.
type Result struct {
	Case
	// Violation is nil if every check held.
	Violation *Violation
	Counts    Counts
	// Elapsed is virtual time.
	Elapsed time.Duration
	// Fingerprint sums up the schedule. Runs that went differently differ in it.
	Fingerprint uint64
	// Trace is set by Scenario.Trace.
	Trace *Trace
}

// Check returns an error if the scenario cannot run a case. Zero nodes and an
// empty adversary are fine: the seed picks them.
func (s Scenario) Check(c Case) error {
	most := cmp.Or(s.MaxNodes, limit.Members)
	if c.Nodes != 0 && c.Nodes < s.MinNodes && s.Bound != "" {
		return fmt.Errorf("%s cannot run with %d nodes, as it needs %s: choose from %d to %d", s.Name, c.Nodes, s.Bound, s.MinNodes, most)
	}
	if c.Nodes != 0 && (c.Nodes < s.MinNodes || c.Nodes > most) {
		return fmt.Errorf("%s cannot run with %d nodes: choose from %d to %d", s.Name, c.Nodes, s.MinNodes, most)
	}
	if c.Adversary != "" && !slices.Contains(s.Adversaries, c.Adversary) {
		return fmt.Errorf("%s has no adversary %q: choose from %s", s.Name, c.Adversary, strings.Join(s.Adversaries, ", "))
	}
	return nil
}

// Run plays a case that passes Check.
func (s Scenario) Run(c Case) Result { return s.run(c, nil) }

// Trace is Run with a record of the run, which goes the same way.
func (s Scenario) Trace(c Case) Result { return s.run(c, &Trace{names: map[int]string{}}) }

// Replay returns the command that repeats a run.
func (s Scenario) Replay(c Case) string {
	return fmt.Sprintf("pawl sim %s --nodes %d --adversary %s --seed %d", s.Name, c.Nodes, c.Adversary, c.Seed)
}

// complete picks what a case leaves open, so that consecutive seeds go through
// every pair of size and adversary.
func (s Scenario) complete(c Case) Case {
	turn := c.Seed
	if c.Adversary == "" {
		c.Adversary = s.Adversaries[turn%uint64(len(s.Adversaries))]
		turn /= uint64(len(s.Adversaries))
	}
	if c.Nodes == 0 {
		sizes := s.Sizes
		if sizes == nil {
			sizes = []int{3, 4, 5, 7}
		}
		c.Nodes = sizes[turn%uint64(len(sizes))]
	}
	return c
}

func (s Scenario) run(c Case, trace *Trace) (r Result) {
	c = s.complete(c)
	w := &World{Case: c, Rand: rand.New(rand.NewPCG(c.Seed, uint64(c.Nodes))), counts: Counts{}, trace: trace}
	defer func() {
		r = Result{Case: c, Counts: w.counts, Elapsed: w.now, Fingerprint: w.fingerprint, Trace: trace}
		switch cause := recover().(type) {
		case nil:
		case *Violation:
			r.Violation = cause
		default:
			r.Violation = &Violation{Property: "no panic", Detail: fmt.Sprintf("%v\n%s", cause, debug.Stack())}
		}
	}()
	s.Play(w)
	return r
}

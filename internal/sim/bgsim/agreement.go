package bgsim

import (
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/translate/bg"
)

const bound = "2t+1 for crashes, and 3t+1 for liars"

// Agreement returns the scenario of `pawl sim safe-agreement`.
func Agreement() sim.Scenario {
	return sim.Scenario{
		Name: "safe-agreement", Summary: "safe agreement objects; with 3 nodes every fault is a crash",
		Adversaries: adversaries, MinNodes: 3, MaxNodes: 10, Bound: bound, Sizes: []int{4, 3, 4, 5, 4, 7},
		Play: playAgreement,
	}
}

type agreementRun struct {
	*run[bg.Decision]
	// proposed has each object's proposals, and decided its value.
	proposed [][]string
	decided  []string
	// wanted says that a correct simulator proposed to the object.
	wanted []bool
	// learnt counts the correct simulators that have its decision.
	learnt     []int
	simulators []*bg.Agreement
}

func playAgreement(w *sim.World) {
	r := &agreementRun{run: newRun[bg.Decision](w)}
	r.objects, r.invalidFor = r.group.Faults+2, func(int) string { return invalid }
	r.proposed, r.decided = make([][]string, r.objects), make([]string, r.objects)
	r.wanted, r.learnt = make([]bool, r.objects), make([]int, r.objects)
	for number := 1; number <= w.Nodes; number++ {
		r.addSimulator(number)
	}
	w.RunFor(forever)

	// A simulator that crashed outside a proposal is no excuse for a blocked object.
	excuses, blocked := 0, 0
	for i, a := range r.simulators {
		if number := i + 1; r.lies(number) || (a.Proposing() && slices.Contains(r.faulty, number)) {
			excuses++
		} else if a.Proposing() {
			w.Fail("propose-termination", "simulator %d is still proposing", number)
		}
	}
	for object, learnt := range r.learnt {
		if learnt == 0 && r.wanted[object] {
			blocked++
			w.Count("object blocked")
		} else if correct := w.Nodes - len(r.faulty); learnt != 0 && learnt != correct {
			w.Fail("decide-termination", "%d of %d correct simulators decided object %d", learnt, correct, object)
		}
	}
	if blocked > excuses {
		w.Fail("decide-termination", "%d faulty proposers blocked %d objects", excuses, blocked)
	}
}

func (r *agreementRun) addSimulator(number int) {
	a, err := bg.NewAgreement(r.self(number), r.objects, func(_ int, value []byte) bool { return string(value) != invalid })
	r.must(err)
	r.simulators = append(r.simulators, a)
	party, correct := r.add(number, a), !slices.Contains(r.faulty, number)
	for object := range r.objects {
		if r.Chance(0.2) {
			continue
		}
		value := fmt.Sprintf("%d from %d", r.Rand.IntN(10), number)
		r.After(sim.Pick(r.World, 0, 0, r.Between(0, storm/4)), func() {
			party.Do(func() {
				r.proposed[object], r.wanted[object] = append(r.proposed[object], value), r.wanted[object] || correct
				r.must(a.Propose(object, []byte(value)))
			})
		})
	}
	if r.lies(number) {
		return
	}
	party.Output = func(d bg.Decision) {
		value := string(d.Value)
		r.Note(number, "decides %q for object %d", value, d.Object)
		if slices.Contains(r.invented, value) {
			r.Count("a liar's valid value decided")
		} else if !slices.Contains(r.proposed[d.Object], value) {
			r.Fail("validity", "simulator %d decided %q for object %d", number, value, d.Object)
		}
		if earlier := r.decided[d.Object]; earlier != "" && earlier != value {
			r.Fail("agreement", "object %d is %q at simulator %d, and %q at another", d.Object, value, number, earlier)
		}
		if r.decided[d.Object] = value; correct {
			r.learnt[d.Object]++
		}
	}
}

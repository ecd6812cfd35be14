// Package consensussim runs one instance of each consensus algorithm in the
// simulator, and checks MVC1 to MVC3 and EC1.
//
// Messages travel by an ideal reliable FIFO broadcast, which is what the
// algorithms assume. A liar tells everybody the same, but chooses who hears it
// when.
package consensussim

import (
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/sim"
)

const (
	timeout = 10 * sim.Latency
	// settle is generous, as slow liars may stretch each wait to 128 timeouts.
	// The bound on rounds is what ends a run that goes round in circles.
	settle = 3 * time.Hour
	// tossRounds bounds Ben-Or's rounds. With up to maxTossers members, the coins
	// agree at least once in 32 rounds, so a sound run exceeds it once in 10^13.
	tossRounds = 1000
	maxTossers = 9
)

type algorithm int

const (
	mr algorithm = iota
	mrEndorsed
	benOr
)

// MR returns the scenario "mr2fbc".
func MR() sim.Scenario {
	return scenario(mr, "mr2fbc", "Mostefaoui-Raynal consensus for 2f+1")
}

// MREndorsed returns the scenario "mr2fbec".
func MREndorsed() sim.Scenario {
	return scenario(mrEndorsed, "mr2fbec", "the same, deciding only values that a correct member endorses")
}

// BenOr returns the scenario "bo2fbc".
func BenOr() sim.Scenario {
	s := scenario(benOr, "bo2fbc", "Ben-Or's randomized binary consensus for 2f+1")
	s.MaxNodes = maxTossers
	return s
}

func scenario(a algorithm, name, summary string) sim.Scenario {
	return sim.Scenario{Name: name, Summary: summary, Adversaries: adversaries(a), MinNodes: 1, Play: func(w *sim.World) { play(w, a) }}
}

// run is one play.
type run struct {
	*sim.World
	algorithm algorithm
	rotation  uint64
	net       *sim.Network[consensus.Message]
	// members is indexed by number, and nil for a liar.
	members, correct []*member
	liars            *coalition

	// proposed lists what anybody has proposed, and endorsable when each value
	// comes to be endorsed by each member.
	proposed   []string
	endorsable map[string][]time.Time
	decided    *string
	// round is the highest that a correct member has spoken in, and lastRound the
	// highest that it may.
	round, lastRound uint64
}

func play(w *sim.World, a algorithm) {
	w.StormFor(sim.Pick(w, 0, 3*timeout, 15*timeout, 50*timeout))
	r := &run{
		World: w, algorithm: a, rotation: w.Rand.Uint64(), lastRound: 1<<64 - 1,
		members: make([]*member, w.Nodes+1), endorsable: map[string][]time.Time{},
	}
	r.net = sim.NewNetwork(w, sim.Ordered, label, func(from, to int, m consensus.Message) { r.members[to].receive(from, m) })
	liars := w.Liars(consensus.Faults(w.Nodes))
	for number := 1; number <= w.Nodes; number++ {
		if !slices.Contains(liars, number) {
			r.members[number] = newMember(r, number)
			r.correct = append(r.correct, r.members[number])
		}
	}
	r.divide(liars)
	r.liars = newCoalition(r, liars)

	done := func() bool { return !slices.ContainsFunc(r.correct, func(m *member) bool { return !m.decided }) }
	w.RunUntil(w.Storm(), done)
	// Within n rounds every member coordinates, and a few such turns clear the
	// suspicions that the storm left behind.
	r.lastRound = r.round + 4*uint64(w.Nodes) + 4
	if a == benOr {
		r.lastRound = r.round + tossRounds
	}
	if !w.RunUntil(settle, done) {
		w.Fail("MVC3", "not every correct member has decided, and round %d is stuck", r.round)
	}
}

// divide sometimes keeps two sides of the correct members from hearing each other
// while the liars talk to both. That is where agreement is at stake.
func (r *run) divide(liars []int) {
	if r.Chance(0.5) {
		return
	}
	side := make([]bool, r.Nodes+1)
	for _, m := range r.correct {
		side[m.number] = r.Chance(0.5)
	}
	from, oneWay := sim.Pick(r.World, consensus.Phase1, consensus.Phase2), r.Chance(0.5)
	start := consensus.Step{Round: 1 + r.Rand.Uint64N(2), Phase: from}
	r.net.Hold = func(from, to int, m consensus.Message) time.Duration {
		if slices.Contains(liars, from) || side[from] == side[to] || (oneWay && side[to]) || m.Compare(start) < 0 {
			return 0
		}
		return r.Storm()
	}
}

// spoke checks a correct member's message, and shows it to the liars at once.
func (r *run) spoke(m *member, msg consensus.Message) {
	if msg.Compare(m.said) <= 0 {
		r.Fail("RB3", "member %d says %s after round %d, phase %d", m.number, label(msg), m.said.Round, m.said.Phase)
	}
	if msg.Round > r.lastRound {
		r.Fail("MVC3", "round %d has begun, long after the faults stopped", msg.Round)
	}
	r.round = max(r.round, msg.Round)
	r.liars.overhear(msg)
}

func (r *run) decide(m *member, value string) {
	r.Note(m.number, "decides %q", value)
	if r.decided != nil && *r.decided != value {
		r.Fail("MVC2", "member %d decided %q, but %q was decided before", m.number, value, *r.decided)
	}
	if r.algorithm == mrEndorsed && !slices.ContainsFunc(r.correct, func(m *member) bool { return m.endorses(value) }) {
		r.Fail("EC1", "member %d decided %q, which no correct member endorses", m.number, value)
	}
	if !slices.Contains(r.proposed, value) {
		r.Fail("MVC1", "member %d decided %q, which nobody proposed", m.number, value)
	}
	if r.decided == nil {
		r.Count(fmt.Sprintf("decided: in round %s", []string{"1", "1", "2", "3 or later"}[min(r.round, 3)]))
	}
	r.decided = &value
}

// publish makes a value endorsable: by its author at once, and by the others a
// little later than a proposal would reach them, as when it outruns its payload.
func (r *run) publish(author int, value string) {
	if r.algorithm != mrEndorsed || r.endorsable[value] != nil {
		return
	}
	r.endorsable[value] = make([]time.Time, r.Nodes+1)
	for _, m := range r.correct {
		at := r.Now()
		if m.number != author {
			at = at.Add(r.Between(3*sim.Latency, 4*sim.Latency) + sim.Pick(r.World, 0, 0, r.Between(0, r.Storm())))
		}
		r.endorsable[value][m.number] = at
		r.At(at, m.reconsider)
	}
}

func (r *run) coordinator(round uint64) int {
	n := uint64(r.Nodes)
	return int((r.rotation%n+(round-1)%n)%n) + 1
}

func label(m consensus.Message) string {
	if m.Bottom {
		return fmt.Sprintf("phase%d(%d, ⊥)", m.Phase, m.Round)
	}
	return fmt.Sprintf("phase%d(%d, %s)", m.Phase, m.Round, m.Value)
}

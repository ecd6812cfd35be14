package bg

import (
	wire "github.com/pawl-bft/pawl/internal/family/bgwire"
	"github.com/pawl-bft/pawl/machine"
)

// proposer is one simulator's sequence of proposals. Numbering them gives the
// paper's predicate P1: a turn is not looked at until the one before has its view.
type proposer struct {
	turn int
	open map[int]*proposal
}

// proposal is one call of propose, as any simulator sees it. The proposer
// broadcasts its value, reads which other values are known, and broadcasts that view.
type proposal struct {
	value, view relay
	// object is set once the value is entered there.
	object         *object
	read, answered bool
	// lacks has, for each answerer, the values that it did not know.
	lacks []wire.Set
	// witnesses has the same, as each simulator has vouched for it.
	witnesses [][]wire.Set
}

// proposal returns nil for a turn that is over.
func (a *Agreement) proposal(simulator, turn int) *proposal {
	pr := &a.proposers[simulator-1]
	if pr.open[turn] == nil && turn >= pr.turn {
		n := a.group.Simulators
		pr.open[turn] = &proposal{lacks: make([]wire.Set, n), witnesses: make([][]wire.Set, n)}
	}
	return pr.open[turn]
}

func (p *proposal) witnessed(answerer int) []wire.Set {
	if p.witnesses[answerer-1] == nil {
		p.witnesses[answerer-1] = make([]wire.Set, len(p.lacks))
	}
	return p.witnesses[answerer-1]
}

// advance takes one step in simulator j's present turn, if there is one to take.
func (a *Agreement) advance(j int) bool {
	pr, own := &a.proposers[j-1], j == a.group.Self
	p := pr.open[pr.turn]
	if p == nil {
		return false
	}
	say := func(kind wire.Kind, c wire.Content) {
		a.broadcast(wire.Message{Kind: kind, Proposer: j, Turn: pr.turn, Content: c})
	}
	switch value := p.value.delivered; {
	case value == nil:
		if !a.unjudged(&p.value) || !a.validValue(j, *p.value.claimed) {
			return false
		}
		say(wire.ValueValid, *p.value.claimed)
	case p.object == nil:
		p.object = a.object(value.Object)
		p.object.values[j-1] = value.Value
		if p.object.known |= wire.Only(j); own {
			say(wire.Read, wire.Content{})
		}
	case p.view.delivered != nil:
		a.finish(j, p)
	case p.read && !p.answered:
		a.answer(j, p)
	case own && p.view.claimed == nil:
		view := wire.All(a.group.Simulators) &^ a.absent(p)
		if !a.validView(j, p, view) {
			return false
		}
		say(wire.View, wire.Content{Set: view})
	case a.unjudged(&p.view) && a.validView(j, p, p.view.claimed.Set):
		say(wire.ViewValid, *p.view.claimed)
	default:
		return false
	}
	return true
}

func (a *Agreement) unjudged(r *relay) bool {
	return a.group.Model == Byzantine && r.claimed != nil && !r.valid.voters.Has(a.group.Self)
}

func (a *Agreement) validValue(j int, c wire.Content) bool {
	return !a.object(c.Object).known.Has(j) && (a.valid == nil || a.valid(c.Object, []byte(c.Value)))
}

// answer is only called once the reader's own value is known here. So of two
// readers, this simulator tells at least one about the other.
func (a *Agreement) answer(j int, p *proposal) {
	p.answered = true
	m := wire.Message{Kind: wire.Answer, Proposer: j, Turn: a.proposers[j-1].turn}
	switch m.Set = wire.All(a.group.Simulators) &^ p.object.known; {
	case a.group.Model == Byzantine:
		a.broadcast(m)
	case j == a.group.Self:
		a.hear(j, m)
	default:
		a.sends = append(a.sends, machine.Send{To: j, Message: m.Bytes()})
	}
}

// absent returns the simulators whose values a quorum of answers lacks.
func (a *Agreement) absent(p *proposal) wire.Set { return common(p.lacks, a.group.quorum()) }

// validView reports whether a view has only values that exist, and leaves out only
// those that it may.
func (a *Agreement) validView(j int, p *proposal, view wire.Set) bool {
	return view.Has(j) && view&^p.object.known == 0 && view|a.absent(p) == wire.All(a.group.Simulators)
}

// finish forgets the turn. This simulator has witnessed its value and view, which
// is all that the others need to finish it too.
func (a *Agreement) finish(j int, p *proposal) {
	pr, o := &a.proposers[j-1], p.object
	delete(pr.open, pr.turn)
	pr.turn++
	if o.views[j-1] = p.view.delivered.Set; o.decided {
		return
	}
	if value, ok := o.decide(); ok {
		o.decided = true
		a.decisions = append(a.decisions, Decision{Object: p.value.delivered.Object, Value: []byte(value)})
	}
}

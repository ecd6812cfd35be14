package bg

import (
	wire "github.com/pawl-bft/pawl/internal/family/bgwire"
)

// The steps of a reliable broadcast, as offsets from wire.Value and wire.View.
const (
	stepValid   = wire.ValueValid - wire.Value
	stepWitness = wire.ValueWitness - wire.Value
)

// relay is the reliable broadcast of one value or view. If any simulator that does
// not lie delivers it, all correct ones deliver the same.
type relay struct {
	// claimed is what the proposer sent here.
	claimed, delivered *wire.Content
	valid, witnesses   tally
}

// tally counts each simulator's first vote.
type tally struct {
	voters  wire.Set
	options []option
}

type option struct {
	content wire.Content
	votes   int
}

// add returns the votes for c, or 0 if the simulator has voted before.
func (t *tally) add(from int, c wire.Content) int {
	if t.voters.Has(from) {
		return 0
	}
	t.voters |= wire.Only(from)
	for i := range t.options {
		if o := &t.options[i]; o.content == c {
			o.votes++
			return o.votes
		}
	}
	t.options = append(t.options, option{content: c, votes: 1})
	return 1
}

func (a *Agreement) hear(from int, m wire.Message) {
	p := a.proposal(m.Proposer, m.Turn)
	switch {
	case p == nil:
	case m.Kind <= wire.ValueWitness:
		a.hearRelay(&p.value, wire.Value, from, m)
	case m.Kind <= wire.ViewWitness:
		a.hearRelay(&p.view, wire.View, from, m)
	case m.Kind == wire.Read:
		p.read = true
	case m.Kind == wire.AnswerWitness:
		a.hearAnswerWitness(p, from, m)
	case a.group.Model == Crash:
		p.lacks[from-1] |= m.Set
	default:
		m.Answerer = from
		a.witnessAnswer(p, m)
	}
}

// hearRelay is the paper's generic witness pattern.
func (a *Agreement) hearRelay(r *relay, first wire.Kind, from int, m wire.Message) {
	var witness bool
	switch content := m.Content; m.Kind - first {
	case stepValid:
		witness = r.valid.add(from, content) >= a.group.quorum()
	case stepWitness:
		votes := r.witnesses.add(from, content)
		if witness = votes >= a.group.credible(); votes >= a.group.quorum() {
			r.delivered = &content
		}
	default:
		if witness = a.group.Model == Crash; r.claimed == nil {
			r.claimed = &content
		}
	}
	if witness && !r.witnesses.voters.Has(a.group.Self) {
		m.Kind = first + stepWitness
		a.broadcast(m)
	}
}

// witnessAnswer vouches that an answerer lacked the values in m.Set. A liar may
// answer in many ways, which does no harm: quorums of answers still share a true one.
func (a *Agreement) witnessAnswer(p *proposal, m wire.Message) {
	if m.Set &^= p.witnessed(m.Answerer)[a.group.Self-1]; m.Set != 0 {
		m.Kind = wire.AnswerWitness
		a.broadcast(m)
	}
}

func (a *Agreement) hearAnswerWitness(p *proposal, from int, m wire.Message) {
	witnessed := p.witnessed(m.Answerer)
	witnessed[from-1] |= m.Set
	p.lacks[m.Answerer-1] = common(witnessed, a.group.quorum())
	m.Set = common(witnessed, a.group.credible())
	a.witnessAnswer(p, m)
}

// common returns the simulators that are in at least so many of the sets, of which
// there is one for each simulator.
func common(sets []wire.Set, least int) (result wire.Set) {
	for x := 1; x <= len(sets); x++ {
		count := 0
		for _, set := range sets {
			if set.Has(x) {
				count++
			}
		}
		if count >= least {
			result |= wire.Only(x)
		}
	}
	return result
}

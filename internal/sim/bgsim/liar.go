package bgsim

import (
	"slices"

	wire "github.com/pawl-bft/pawl/internal/family/bgwire"
	"github.com/pawl-bft/pawl/internal/sim"
)

// Both sort before every honest value, so they win wherever they get in.
const (
	rival   = "!rival"
	invalid = "!invalid"
)

// liar rewrites what a correct simulator sends.
type liar[O any] struct {
	*run[O]
	number int
	// side has those who are told the other story.
	side []int
}

// backed returns a value or view with the votes that a liar can add to it.
func backed(m wire.Message) []wire.Message {
	valid, witness := m, m
	valid.Kind, witness.Kind = m.Kind+1, m.Kind+2
	return []wire.Message{m, valid, witness}
}

// equivocate tells the side another value and view, and that it has seen nobody.
func (l *liar[O]) equivocate(to int, m wire.Message) []wire.Message {
	if slices.Contains(l.side, to) {
		switch m.Kind {
		case wire.Value:
			m.Value = rival
			l.invented = append(l.invented, rival)
		case wire.View, wire.Answer, wire.AnswerWitness:
			m.Set = wire.All(l.Nodes)
		}
	}
	if m.Kind == wire.Value || m.Kind == wire.View {
		return backed(m)
	}
	return []wire.Message{m}
}

// forge proposes what is not valid, and claims views that it did not read.
func (l *liar[O]) forge(_ int, m wire.Message) []wire.Message {
	// All get the same lie for one turn, or it would not be delivered.
	switch lie := (int(l.Seed/7) + m.Turn + l.side[0]) % 4; {
	case m.Kind == wire.Value && lie == 0:
		m.Value = l.invalidFor(m.Object)
		l.Count("liar: invalid value")
		return backed(m)
	case m.Kind == wire.View && lie > 1:
		m.Set = []wire.Set{wire.Only(l.number), wire.All(l.Nodes)}[lie-2]
		l.Count("liar: false view")
		return backed(m)
	case m.Kind == wire.Answer:
		m.Set = wire.All(l.Nodes)
	}
	return []wire.Message{m}
}

// blockMany proposes to many objects at once, and gives none of them a view.
func (l *liar[O]) blockMany(_ int, m wire.Message) (instead []wire.Message) {
	switch {
	case m.Kind == wire.Value && m.Turn == 0:
		l.invented = append(l.invented, m.Value)
		for ; m.Turn < min(l.objects, 6); m.Turn++ {
			instead = append(instead, backed(m)...)
			m.Object = (m.Object + 1) % l.objects
		}
		return instead
	case m.Proposer == l.number && m.Kind >= wire.View && m.Kind <= wire.ViewWitness:
		return nil
	}
	return []wire.Message{m}
}

// flood adds messages about any turn of anybody, within bounds and beyond.
func (l *liar[O]) flood(_ int, m wire.Message) []wire.Message {
	junk := wire.Message{
		Kind: wire.Kind(l.Rand.IntN(int(wire.AnswerWitness) + 1)), Proposer: l.Rand.IntN(l.Nodes + 2), Turn: l.Rand.IntN(l.objects + 1),
		Content: wire.Content{
			Object: l.Rand.IntN(l.objects + 1), Value: sim.Pick(l.World, rival, invalid),
			Set: wire.Set(l.Rand.Uint32()) & wire.All(l.Nodes), Answerer: l.Rand.IntN(l.Nodes + 2),
		},
	}
	if !slices.Contains(l.invented, rival) {
		l.invented = append(l.invented, rival)
	}
	return []wire.Message{junk, m}
}

package translatesim

import (
	"bytes"
	"slices"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/translate/oarcast"
)

// actors checks the paper's α-properties, by watching every copy of every actor on
// the honest members.
type actors struct {
	*cluster
	// steps has, for each actor, what the copy furthest on has handled, and sent
	// what it has sent to each other actor.
	steps [][]handled
	sent  [][][][]byte
	// taken counts what each member's own actor has had from each other.
	taken [][]int
}

type handled struct {
	from    int
	message []byte
}

func newActors(c *cluster) *actors {
	a := &actors{cluster: c, steps: make([][]handled, c.Nodes)}
	for range c.Nodes {
		a.sent, a.taken = append(a.sent, make([][][]byte, c.Nodes)), append(a.taken, make([]int, c.Nodes))
	}
	return a
}

// watched is one copy of member's actor.
type watched struct {
	*actors
	actor        oarcast.Actor
	host, member int
	count        int
	taken        []int
}

func (a *actors) watch(h *host, member int, actor oarcast.Actor) oarcast.Actor {
	// Bare, there are no copies, and what is to be seen is the harm to the protocol.
	if !a.honest(h.member) || a.substrate.open == nil {
		return actor
	}
	w := &watched{actors: a, actor: actor, host: h.member, member: member, taken: make([]int, a.Nodes)}
	if member == h.member {
		w.taken = a.taken[member-1]
	}
	return w
}

func (w *watched) Handle(from int, message []byte, send oarcast.Send) {
	if from != oarcast.Outside {
		w.check(from, message)
	}
	steps := &w.steps[w.member-1]
	first := w.count == len(*steps)
	if first {
		*steps = append(*steps, handled{from, slices.Clone(message)})
	} else if other := (*steps)[w.count]; other.from != from || !bytes.Equal(other.message, message) {
		w.Fail("α-Validity", "member %d's copy of actor %d differs from another's at step %d", w.host, w.member, w.count+1)
	}
	w.count++
	w.actor.Handle(from, message, func(to int, m []byte) {
		if first && to != oarcast.Outside {
			w.sent[w.member-1][to-1] = append(w.sent[w.member-1][to-1], slices.Clone(m))
		}
		send(to, m)
	})
}

func (w *watched) check(from int, message []byte) {
	sent, at := w.sent[from-1][w.member-1], w.taken[from-1]
	w.taken[from-1]++
	switch {
	case at < len(sent) && bytes.Equal(sent[at], message):
	case slices.ContainsFunc(sent, func(m []byte) bool { return bytes.Equal(m, message) }):
		w.Fail("α-FIFO", "actor %d gets a message from %d out of turn", w.member, from)
	default:
		w.Fail("α-Authenticity", "actor %d gets a message that actor %d never sent", w.member, from)
	}
}

func (a *actors) owed() *sim.Violation {
	for from, channels := range a.sent {
		for to, sent := range channels {
			if a.correct(from+1) && a.correct(to+1) && a.taken[to][from] < len(sent) {
				return violation("α-Persistence", "actor %d lacks a message from %d", to+1, from+1)
			}
		}
	}
	return nil
}

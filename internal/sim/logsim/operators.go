package logsim

import (
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus/bo2fbc"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/sim"
)

// topic is a named agreement in which every operator takes part.
type topic struct {
	atomicbcast.Topic
	from time.Time
	// values holds each operator's value, by party, once it has been proposed.
	values   map[int]string
	proposed []string
	decision *string
	told     []*host
}

func (r *run) planAgreements() {
	for _, protocol := range []atomicbcast.Protocol{atomicbcast.MR, atomicbcast.BO} {
		if r.Chance(0.85) {
			continue
		}
		name := fmt.Sprintf("name%d", r.Rand.IntN(100))
		t := &topic{Topic: atomicbcast.Topic{Protocol: protocol, Name: name}, from: r.Now().Add(r.Between(0, r.Storm())), values: map[int]string{}}
		r.topics = append(r.topics, t)
		r.At(t.from, func() {
			for _, h := range r.hosts {
				r.After(r.Between(0, 2*timeout), func() { h.propose(t) })
			}
		})
	}
}

// propose is an operator's `pawl agree`, which is repeated until it is answered.
// It is run again after each restart too, which must give the same decision.
func (h *host) propose(t *topic) {
	if h.replica == nil || h.Now().Before(t.from) {
		return
	}
	if t.values[h.party] == "" {
		t.values[h.party] = fmt.Sprintf("value%d", h.party)
		if t.Protocol == atomicbcast.BO {
			t.values[h.party] = sim.Pick(h.World, bo2fbc.Zero, bo2fbc.One)
		}
		t.proposed = append(t.proposed, t.values[h.party])
	}
	// A member without a seat refuses, and resets when it gets one.
	if h.replica.Propose(t.Topic, t.values[h.party]) == nil {
		h.wake()
	}
}

func (h *host) operate(e replica.Effects) {
	for _, a := range e.Agreed {
		if i := slices.IndexFunc(h.topics, func(t *topic) bool { return t.Topic == a.Topic }); i >= 0 && h.liar == nil && h.astray == nil {
			h.told(h.topics[i], a.Decision)
		}
	}
	if e.Reset || e.Links != nil {
		for _, t := range h.topics {
			h.propose(t)
		}
	}
}

func (h *host) told(t *topic, decision string) {
	h.Note(h.party, "agreement %s is decided: %s", t.Name, decision)
	switch {
	case !slices.Contains(t.proposed, decision):
		h.Fail("MVC1", "member %d decided %q in agreement %q, which nobody proposed", h.number, decision, t.Name)
	case t.decision == nil && t.Protocol == atomicbcast.MR:
		h.Count("agreement: MR")
	case t.decision == nil:
		h.Count("agreement: BO")
	case *t.decision != decision:
		h.Fail("MVC2", "member %d decided %q in agreement %q, but %q was decided before", h.number, decision, t.Name, *t.decision)
	}
	t.decision, t.told = &decision, append(t.told, h)
	h.promises.instance = max(h.promises.instance, h.oracle.agreedIn[t.Topic])
}

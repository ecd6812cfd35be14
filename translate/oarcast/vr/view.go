package vr

import (
	"slices"

	"github.com/pawl-bft/pawl/translate/oarcast"
)

const (
	// patience is how many ticks a replica waits. It doubles with every view that
	// brings no progress, up to maxDoublings times.
	patience     = 2
	maxDoublings = 16
)

type viewChange struct {
	ticks, failures int
	// wanted is the highest view that each replica has asked for.
	wanted []int
	// reports counts the doViewChange messages for this view, and best is the one
	// with the most recent log.
	reports int
	best    message
}

// tick complains about a primary that is overdue. The view changes only once a
// majority has complained, so one replica with a fast clock cannot unseat every
// primary. A translated liar can be just that replica.
func (r *Replica) tick(send oarcast.Send) {
	c := &r.change
	if !r.Waiting() || c.wanted[r.self-1] > r.view {
		return
	}
	if c.ticks++; c.ticks >= patience<<c.failures {
		r.tellOthers(message{kind: complain, view: r.view + 1}, send)
		r.complained(r.self, r.view+1, send)
	}
}

func (r *Replica) complained(from, view int, send oarcast.Send) {
	r.change.wanted[from-1] = view
	r.enter(r.majority(r.change.wanted), send)
}

// enter leaves the view for a later one. The report goes to all, so that they
// follow even if some of the complaints were lost in a crash.
func (r *Replica) enter(view int, send oarcast.Send) {
	if view <= r.view {
		return
	}
	r.view = view
	r.change = viewChange{wanted: r.change.wanted, failures: min(r.change.failures+1, maxDoublings)}
	report := message{kind: doViewChange, view: view, number: r.normal, requests: r.log}
	r.tellOthers(report, send)
	r.reported(report, send)
}

// reported lets the new primary start its view from the most recent log among a
// majority, which holds every request that was ever committed.
func (r *Replica) reported(m message, send oarcast.Send) {
	r.enter(m.view, send)
	if m.view != r.view || r.primary() != r.self || r.normal == r.view {
		return
	}
	c := &r.change
	if m.number > c.best.number || m.number == c.best.number && len(m.requests) > len(c.best.requests) {
		c.best = m
	}
	if c.reports++; c.reports < r.quorum() {
		return
	}
	log := c.best.requests
	for _, body := range r.pending {
		if !slices.Contains(log, body) {
			log = append(log, body)
		}
	}
	r.adopt(r.view, log)
	r.tellOthers(message{kind: startView, view: r.view, requests: log}, send)
	r.commit(send)
}

func (r *Replica) adopt(view int, log []string) {
	r.view, r.normal, r.log, r.committed = view, view, log, 0
	r.change.ticks = 0
	clear(r.acknowledged)
}

// Package vr is Oki and Liskov's Viewstamped Replication, written for crashes
// only: a replica believes whatever another tells it. Package oarcast makes it
// survive liars.
//
// Replicas order requests while a majority runs, and each sends the ordered
// requests' bodies to oarcast.Outside. It is an example: the log stays in memory,
// and a replica that has crashed does not come back.
package vr

import (
	"slices"

	"github.com/pawl-bft/pawl/translate/oarcast"
)

// Replica is one member's actor.
type Replica struct {
	self, members int

	view int
	// normal is the last view whose log the replica took. It is behind view
	// during a view change.
	normal int
	log    []string
	// executed counts the requests given out, and committed those that this
	// view's primary has declared safe.
	executed, committed int
	// known holds every request seen, and pending those not executed, oldest first.
	known   map[string]bool
	pending []string

	// acknowledged is, at the primary, the length of each replica's log.
	acknowledged []int
	change       viewChange
}

var _ oarcast.Actor = (*Replica)(nil)

// New returns replica self of those numbered from 1 to members.
func New(self, members int) *Replica {
	return &Replica{
		self: self, members: members, known: map[string]bool{},
		acknowledged: make([]int, members), change: viewChange{wanted: make([]int, members)},
	}
}

// View returns the replica's view, which starts at 0.
func (r *Replica) View() int { return r.view }

// Waiting reports whether the replica expects something of the primary. If not,
// a tick does nothing.
func (r *Replica) Waiting() bool {
	return len(r.pending) > 0 || r.committed < len(r.log) || r.normal < r.view
}

// Handle implements oarcast.Actor.
func (r *Replica) Handle(from int, b []byte, send oarcast.Send) {
	m, err := parse(b)
	if err != nil || (from == oarcast.Outside) != (m.kind < prepare) {
		return
	}
	current := m.view == r.view && r.normal == r.view
	switch {
	case m.kind == request:
		r.request(m.requests, send)
	case m.kind == tick:
		r.tick(send)
	case m.kind == prepare && current:
		r.log = append(r.log, m.requests...)
		r.acknowledge(send)
	case m.kind == prepareOK && current:
		r.acknowledged[from-1] = m.number
		r.commit(send)
	case m.kind == commit && current:
		r.execute(m.number, send)
	case m.kind == complain:
		r.complained(from, m.view, send)
	case m.kind == doViewChange:
		r.reported(m, send)
	case m.kind == startView && m.view >= r.view:
		r.adopt(m.view, m.requests)
		r.acknowledge(send)
	}
}

func (r *Replica) request(requests []string, send oarcast.Send) {
	for _, body := range requests {
		if r.known[body] {
			continue
		}
		r.known[body], r.pending = true, append(r.pending, body)
		if r.primary() == r.self && r.normal == r.view && !slices.Contains(r.log[r.executed:], body) {
			r.log = append(r.log, body)
			r.tellOthers(message{kind: prepare, view: r.view, requests: []string{body}}, send)
			r.commit(send)
		}
	}
}

func (r *Replica) acknowledge(send oarcast.Send) {
	send(r.primary(), message{kind: prepareOK, view: r.view, number: len(r.log)}.bytes())
}

// commit declares safe what a majority holds.
func (r *Replica) commit(send oarcast.Send) {
	r.acknowledged[r.self-1] = len(r.log)
	if held := r.majority(r.acknowledged); held > r.committed {
		r.tellOthers(message{kind: commit, view: r.view, number: held}, send)
		r.execute(held, send)
	}
}

func (r *Replica) execute(committed int, send oarcast.Send) {
	r.committed = committed
	for ; r.executed < min(committed, len(r.log)); r.executed++ {
		body := r.log[r.executed]
		// Only the oldest request counts as progress, or a primary could starve it.
		if len(r.pending) == 0 || r.pending[0] == body {
			r.change.ticks, r.change.failures = 0, 0
		}
		r.known[body] = true
		r.pending = slices.DeleteFunc(r.pending, func(p string) bool { return p == body })
		send(oarcast.Outside, []byte(body))
	}
}

func (r *Replica) primary() int { return 1 + r.view%r.members }

func (r *Replica) quorum() int { return r.members/2 + 1 }

// majority returns the highest number that a majority of the replicas has reached.
func (r *Replica) majority(numbers []int) int {
	sorted := slices.Clone(numbers)
	slices.Sort(sorted)
	return sorted[r.members-r.quorum()]
}

func (r *Replica) tellOthers(m message, send oarcast.Send) {
	b := m.bytes()
	for to := 1; to <= r.members; to++ {
		if to != r.self {
			send(to, b)
		}
	}
}

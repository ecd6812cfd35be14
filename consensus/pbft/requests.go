package pbft

import (
	"fmt"
	"slices"
	"time"

	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
)

const (
	// pipeline bounds the batches that a primary has under way. Requests that arrive
	// meanwhile share the next.
	pipeline = 4
	// requestOverhead covers a request's numbers and lengths, and a batch's count.
	requestOverhead = 24
)

// waiting is a client's latest request that is not executed yet.
type waiting struct {
	request wire.Request
	// awaited is the timestamp that satisfies the timer. It stays when the request is
	// replaced, or a client could depose primaries by always being one ahead.
	awaited  uint64
	proposed bool
	// aged is set once it has seen a tick.
	aged bool
}

func (r *Replica) checkRequest(m wire.Request) error {
	signature := m.Signature
	m.Signature = nil
	if !r.cfg.isClient(m.Client) || !r.cfg.signed(m.Client, m, signature) {
		return fmt.Errorf("a request that client %d did not sign", m.Client)
	}
	return nil
}

func (r *Replica) lastReply(client int) *wire.Reply {
	return &r.service.replies[client-r.cfg.Replicas-1]
}

func (r *Replica) reply(client int) {
	m := *r.lastReply(client)
	m.View = r.view
	r.send(client, m)
}

func (r *Replica) onRequest(from int, m wire.Request) error {
	if err := r.checkRequest(m); err != nil {
		return err
	}
	last := r.lastReply(m.Client).Timestamp
	switch i := r.waitingFor(m.Client); {
	case m.Timestamp <= last:
		if m.Timestamp == last && from == m.Client {
			r.reply(m.Client)
		}
	case i < 0:
		r.waiting = append(r.waiting, waiting{request: m, awaited: m.Timestamp})
	case m.Timestamp > r.waiting[i].request.Timestamp:
		r.waiting[i].request, r.waiting[i].proposed = m, false
	}
	return nil
}

func (r *Replica) waitingFor(client int) int {
	return slices.IndexFunc(r.waiting, func(w waiting) bool { return w.request.Client == client })
}

// settle stops waiting for what a client has had executed. Only the oldest request
// restarts the timer, so a primary cannot serve some clients and starve another.
func (r *Replica) settle(client int) {
	i, last := r.waitingFor(client), r.lastReply(client).Timestamp
	if i < 0 || r.waiting[i].awaited > last {
		return
	}
	w := r.waiting[i]
	r.waiting = slices.Delete(r.waiting, i, i+1)
	if w.request.Timestamp > last {
		w.awaited = w.request.Timestamp
		r.waiting = append(r.waiting, w)
	}
	if i == 0 && !r.changing {
		r.timer, r.failures = time.Time{}, 0
	}
}

// propose gives the next sequence number to a batch, if it can.
func (r *Replica) propose() bool {
	next := max(r.assigned, r.stable.Sequence) + 1
	if r.changing || !r.leads() || !r.inWindow(next) || next > r.executed+pipeline {
		return false
	}
	var batch []wire.Request
	room := wire.MaxBatch
	for i := range r.waiting {
		if w := &r.waiting[i]; !w.proposed {
			room -= len(w.request.Operation) + len(w.request.Signature) + requestOverhead
			if room < 0 {
				break
			}
			batch, w.proposed = append(batch, w.request), true
		}
	}
	if len(batch) > 0 {
		r.assigned = next
		r.accept(next, wire.EncodeBatch(batch))
	}
	return len(batch) > 0
}

// forward hands the primary what has waited for a whole tick, in case its client
// left the primary out.
func (r *Replica) forward() {
	for i := range r.waiting {
		w := &r.waiting[i]
		if w.aged && !r.changing && !r.leads() {
			r.send(r.cfg.primary(r.view), w.request)
		}
		w.aged = true
	}
}

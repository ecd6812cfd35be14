package node

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/serve"
)

// waiting holds the callers that wait for the replica.
type waiting struct {
	batches    map[batchKey][]placed
	agreements map[atomicbcast.Topic][]*proposal
	barriers   barriers
	// bytes is the size of the batches.
	bytes int64
}

type batchKey struct {
	session  atomicbcast.Session
	sequence uint64
}

type placed = func(index uint64, err error)

type proposal struct {
	value string
	// outcome has room for the one that it gets.
	outcome chan outcome
}

type outcome struct {
	decision string
	err      error
}

func (w *waiting) init() {
	w.batches, w.agreements = map[batchKey][]placed{}, map[atomicbcast.Topic][]*proposal{}
	w.barriers = barriers{}
}

func (l *loop) submit(b *atomicbcast.Batch, done placed) {
	if l.replica == nil {
		done(0, serve.ErrDiskFull)
		return
	}
	size := int64(len(b.Bytes()))
	if l.waiting.bytes > 0 && !l.disk.room.Admits(l.waiting.bytes+size) {
		done(0, serve.ErrOverloaded)
		return
	}
	switch p, err := l.replica.Submit(b); {
	case errors.Is(err, atomicbcast.ErrOverloaded):
		done(0, serve.ErrOverloaded)
	case errors.Is(err, replica.ErrDiskFull):
		done(0, serve.ErrDiskFull)
	case err != nil:
		done(0, err)
	case p.Verdict != 0:
		done(p.Index, refusal(p.Verdict))
	default:
		key := batchKey{b.Session, b.Sequence}
		l.waiting.batches[key] = append(l.waiting.batches[key], func(index uint64, err error) {
			l.waiting.bytes -= size
			done(index, err)
		})
		l.waiting.bytes += size
	}
}

func refusal(v atomicbcast.Verdict) error {
	switch v {
	case atomicbcast.OutOfTurn, atomicbcast.Stale:
		return serve.ErrOutOfTurn
	case atomicbcast.Expired:
		return serve.ErrSessionExpired
	case atomicbcast.Refused:
		return serve.ErrNotAllowed
	case atomicbcast.Ordered, atomicbcast.Repeated:
	}
	return nil
}

// answer tells the waiting callers what a step has settled.
func (l *loop) answer(e replica.Effects) {
	w := &l.waiting
	for _, d := range e.Decisions {
		for _, b := range d.Batches {
			key, err := batchKey{b.Session, b.Sequence}, refusal(b.Verdict)
			// A liar can carry a forged or early copy of a batch. Only the fate
			// of our own copy is the client's.
			if err == nil || b.Sender == l.replica.Stream() {
				for _, done := range w.batches[key] {
					done(b.Index, err)
				}
				delete(w.batches, key)
			}
		}
	}
	for _, a := range e.Agreed {
		w.conclude(a.Topic, outcome{decision: a.Decision})
	}
	if e.Barrier != 0 {
		w.barriers.pass(e.Barrier, l.replica.Log().Tree().Size())
	}
	if e.Reset {
		w.failBatches(errReset)
		w.propose(l.replica)
	}
}

// propose repeats the waiting proposals to a replica that has forgotten them.
func (w *waiting) propose(r *replica.Replica) {
	for topic, proposals := range w.agreements {
		if err := r.Propose(topic, proposals[0].value); err != nil {
			w.conclude(topic, outcome{err: err})
		}
	}
}

func (w *waiting) join(r *replica.Replica, topic atomicbcast.Topic, p *proposal) error {
	if err := r.Propose(topic, p.value); errors.Is(err, replica.ErrNotOrdering) {
		return err
	} else if err != nil {
		return fmt.Errorf("%w: %w", serve.ErrInvalid, err)
	}
	w.agreements[topic] = append(w.agreements[topic], p)
	return nil
}

func (w *waiting) leave(topic atomicbcast.Topic, p *proposal) {
	w.agreements[topic] = slices.DeleteFunc(w.agreements[topic], func(q *proposal) bool { return q == p })
	if len(w.agreements[topic]) == 0 {
		delete(w.agreements, topic)
	}
}

func (w *waiting) conclude(topic atomicbcast.Topic, o outcome) {
	for _, p := range w.agreements[topic] {
		p.outcome <- o
	}
	delete(w.agreements, topic)
}

// fail ends the waits for batches and barriers when the replica closes. A
// reopened one numbers its barriers afresh, so no old ticket may stay.
func (w *waiting) fail(err error) {
	w.barriers.fail(err)
	w.failBatches(err)
}

func (w *waiting) failBatches(err error) {
	for _, callers := range w.batches {
		for _, done := range callers {
			done(0, err)
		}
	}
	clear(w.batches)
}

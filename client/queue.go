package client

import (
	"context"
	"sync"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// batchBytes is where a batch counts as full. Larger ones would save little, as
// the signature then costs far less than the hashing.
const batchBytes = 512 << 10

// placement tells a waiting caller where its message went.
type placement struct {
	session         atomicbcast.Session
	sequence, index uint64
}

// draft is a batch in the making.
type draft struct {
	data []byte
	ends []int
	// waiters has one channel for each message, or none at all.
	waiters []chan<- placement
}

// queue hands messages from callers to a session. It swaps two drafts, so a
// steady stream allocates nothing here.
type queue struct {
	// limit is the size of a full draft.
	limit int
	// stirred tells the session that the draft is no longer empty, or is full.
	stirred chan struct{}

	mu    sync.Mutex
	draft draft
	full  bool
	// added and acknowledged count messages.
	added, acknowledged uint64
	// changed, if anybody waits, is closed when there is room or progress.
	changed chan struct{}
	err     error
}

// add copies a message into the draft. It blocks while the draft is full.
func (q *queue) add(ctx context.Context, message []byte, waiter chan<- placement) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.err == nil && len(q.draft.ends) > 0 &&
		(len(q.draft.data)+len(message) > q.limit || len(q.draft.ends) == limit.BatchMessages) {
		q.full = true
		q.stir()
		if err := q.wait(ctx); err != nil {
			return err
		}
	}
	if q.err != nil {
		return q.err
	}
	q.draft.data = append(q.draft.data, message...)
	q.draft.ends = append(q.draft.ends, len(q.draft.data))
	if waiter != nil {
		q.draft.waiters = append(q.draft.waiters, waiter)
	}
	if q.added++; len(q.draft.ends) == 1 {
		q.stir()
	}
	return nil
}

// flush waits until all that was added before it is acknowledged.
func (q *queue) flush(ctx context.Context) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	for target := q.added; q.acknowledged < target; {
		if q.err != nil {
			return q.err
		}
		if err := q.wait(ctx); err != nil {
			return err
		}
	}
	return nil
}

// state reports whether the draft holds anything, and whether it takes no more.
func (q *queue) state() (waiting, full bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.draft.ends) > 0, q.full
}

// swap takes the draft, and leaves the memory of a spent one.
func (q *queue) swap(spent draft) draft {
	q.mu.Lock()
	defer q.mu.Unlock()
	taken := q.draft
	q.draft, q.full = draft{data: spent.data[:0], ends: spent.ends[:0]}, false
	q.announce()
	return taken
}

func (q *queue) acknowledge(count int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.acknowledged += uint64(count)
	q.announce()
}

// fail ends the queue, and marks the error if any message's fate is open.
func (q *queue) fail(err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.err = err; q.acknowledged < q.added {
		q.err = outcomeUnknown(err)
	}
	q.announce()
}

func (q *queue) failure() error {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.err
}

func (q *queue) stir() {
	select {
	case q.stirred <- struct{}{}:
	default:
	}
}

// wait lets go of the lock until something changes.
func (q *queue) wait(ctx context.Context) error {
	if q.changed == nil {
		q.changed = make(chan struct{})
	}
	changed := q.changed
	q.mu.Unlock()
	defer q.mu.Lock()
	select {
	case <-changed:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (q *queue) announce() {
	if q.changed != nil {
		close(q.changed)
		q.changed = nil
	}
}

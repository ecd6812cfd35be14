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

// openBatch is a batch in the making.
type openBatch struct {
	data []byte
	ends []int
	// waiters has one channel for each message, or none at all.
	waiters []chan<- placement
}

// queue hands messages from callers to a session. It swaps two open batches, so a
// steady stream allocates nothing here.
type queue struct {
	// limit is the size of a full batch.
	limit int
	// stirred tells the session that the open batch is no longer empty, or is full.
	stirred chan struct{}

	mu   sync.Mutex
	open openBatch
	full bool
	// added and acknowledged count messages.
	added, acknowledged uint64
	// changed, if anybody waits, is closed when there is room or progress.
	changed chan struct{}
	err     error
}

// add copies a message into the open batch. It blocks while the open batch is full.
func (q *queue) add(ctx context.Context, message []byte, waiter chan<- placement) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.err == nil && len(q.open.ends) > 0 &&
		(len(q.open.data)+len(message) > q.limit || len(q.open.ends) == limit.BatchMessages) {
		q.full = true
		q.stir()
		if err := q.wait(ctx); err != nil {
			return err
		}
	}
	if q.err != nil {
		return q.err
	}
	q.open.data = append(q.open.data, message...)
	q.open.ends = append(q.open.ends, len(q.open.data))
	if waiter != nil {
		q.open.waiters = append(q.open.waiters, waiter)
	}
	q.added++
	if len(q.open.ends) == 1 {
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

// state reports whether the open batch holds anything, and whether it takes no more.
func (q *queue) state() (waiting, full bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.open.ends) > 0, q.full
}

// swap takes the open batch, and leaves the memory of a spent one.
func (q *queue) swap(spent openBatch) openBatch {
	q.mu.Lock()
	defer q.mu.Unlock()
	taken := q.open
	q.open, q.full = openBatch{data: spent.data[:0], ends: spent.ends[:0]}, false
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
	q.err = err
	if q.acknowledged < q.added {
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

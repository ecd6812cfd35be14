package p2p

import (
	"iter"
	"sync"

	"github.com/pawl-bft/pawl/internal/format/wire"
)

// item is an envelope, or a sequence of them that is yet to be produced.
type item struct {
	envelope wire.Envelope
	lazy     iter.Seq[wire.Envelope]
}

// queue holds what waits to be written to one link. An item counts against the
// bounds until it has been written.
type queue struct {
	ready chan struct{}

	mu          sync.Mutex
	items       []item
	bytes, lazy int
}

func newQueue() *queue { return &queue{ready: make(chan struct{}, 1)} }

func (it item) cost() (bytes, lazy int) {
	if it.lazy != nil {
		return 0, 1
	}
	return it.envelope.Size() + queueOverhead, 0
}

func (q *queue) push(it item) bool {
	bytes, lazy := it.cost()
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.bytes+bytes > maxQueuedBytes || q.lazy+lazy > maxQueuedLazy {
		return false
	}
	q.bytes += bytes
	q.lazy += lazy
	q.items = append(q.items, it)
	select {
	case q.ready <- struct{}{}:
	default:
	}
	return true
}

// take returns all waiting items, in exchange for the slice that it returned last.
func (q *queue) take(spent []item) []item {
	clear(spent)
	q.mu.Lock()
	defer q.mu.Unlock()
	items := q.items
	q.items = spent[:0]
	return items
}

func (q *queue) release(it item) {
	bytes, lazy := it.cost()
	q.mu.Lock()
	defer q.mu.Unlock()
	q.bytes -= bytes
	q.lazy -= lazy
}

func (q *queue) size() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.bytes
}

package serve

import (
	"runtime"
	"sync"

	"github.com/pawl-bft/pawl/atomicbcast"
)

// signatureChecks checks together the batches that arrive together, which takes
// less than half the work. Each stream adds one at a time, so a group is bounded.
type signatureChecks struct {
	cluster [32]byte

	mu      sync.Mutex
	forming *signatureGroup
}

type signatureGroup struct {
	batches   []*atomicbcast.Batch
	authentic []bool
	done      chan struct{}
}

// check reports whether the batch's client signed it. The first to come does the
// work of its group, after letting the streams that are ready to run join it.
func (c *signatureChecks) check(b *atomicbcast.Batch) bool {
	c.mu.Lock()
	if c.forming == nil {
		c.forming = &signatureGroup{done: make(chan struct{})}
	}
	g, place := c.forming, len(c.forming.batches)
	g.batches = append(g.batches, b)
	c.mu.Unlock()

	if place == 0 {
		runtime.Gosched()
		c.mu.Lock()
		c.forming = nil
		c.mu.Unlock()
		g.authentic = atomicbcast.Authentic(c.cluster, g.batches)
		close(g.done)
	}
	<-g.done
	return g.authentic[place]
}

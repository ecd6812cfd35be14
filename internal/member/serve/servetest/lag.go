package servetest

import (
	"context"
	"sync"
	"time"

	"github.com/pawl-bft/pawl/internal/format/ledger"
)

// lag keeps a member at an earlier checkpoint than the shared log's.
type lag struct {
	checkpoint ledger.Cosigned
	horizon    uint64
	over       chan struct{}
	end        func()
}

// Lag keeps the member at the present checkpoint until it passes a barrier. It has
// signed the next entries, so many of them, and does not see them cosigned.
func (m *Member) Lag(signed uint64) {
	checkpoint, err := m.Log.Checkpoint(context.Background(), 0)
	m.cluster.must(err)
	over := make(chan struct{})
	m.lag.Store(&lag{checkpoint: checkpoint, horizon: checkpoint.Size + signed, over: over, end: sync.OnceFunc(func() { close(over) })})
}

// Checkpoint implements serve.Backend.
func (m *Member) Checkpoint(ctx context.Context, size uint64) (ledger.Cosigned, error) {
	if l := m.lag.Load(); l != nil {
		if l.checkpoint.Size >= size {
			return l.checkpoint, nil
		}
		select {
		case <-l.over:
		case <-ctx.Done():
			return ledger.Cosigned{}, ctx.Err()
		}
	}
	return m.Log.Checkpoint(ctx, size)
}

// Horizon implements serve.Backend.
func (m *Member) Horizon() (size uint64, known bool) {
	known = m.Doubts.Add(-1) < 0
	if l := m.lag.Load(); l != nil {
		return l.horizon, known
	}
	return m.Tree().Size(), known
}

// Barrier implements serve.Backend. It takes its turn among the batches.
func (m *Member) Barrier(ctx context.Context) (uint64, error) {
	passed := make(chan uint64, 1)
	m.cluster.queue <- queued{due: time.Now(), order: func() { passed <- m.Tree().Size() }}
	select {
	case size := <-passed:
		if l := m.lag.Swap(nil); l != nil {
			l.end()
		}
		return size, nil
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

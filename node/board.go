package node

import (
	"context"
	"math"
	"sync/atomic"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/replica"
)

// statusAge is how stale the published status may be. Working it out after every
// step would cost more than the step.
const statusAge = 20 * time.Millisecond

// unknownHorizon is a size that no log reaches.
const unknownHorizon = math.MaxUint64

// board is what the loop publishes, so that readers never wait for it.
type board struct {
	view        atomic.Pointer[view]
	status      atomic.Pointer[replica.Status]
	coordinator atomic.Int64
	// diskFull says how to make room, and is nil unless that is needed.
	diskFull atomic.Pointer[string]
	// diskSpare is room.Keeper's Spare.
	diskSpare atomic.Int64
	// outOfRoom is set while the member cannot write at all.
	outOfRoom atomic.Bool
	// damaged is set if the last complete scrub found damage.
	damaged atomic.Bool
	// horizon is the replica's, or unknownHorizon.
	horizon atomic.Uint64

	stepping, syncing, signing stopwatch

	// statusAt belongs to the loop's goroutine.
	statusAt time.Time
}

// view is the log as clients see it. It is never changed, only replaced.
type view struct {
	log      *replica.Log
	cosigned ledger.Cosigned
	chain    roster.Chain
	roster   *roster.Roster
	// replaced is closed when there is a newer view.
	replaced chan struct{}
}

func (b *board) init() { b.view.Store(&view{replaced: make(chan struct{})}) }

func (b *board) reset(r *replica.Replica) {
	b.status.Store(new(r.Status()))
	b.publishHorizon(r)
	b.replace(r, r.Cosigned())
}

func (b *board) publishHorizon(r *replica.Replica) {
	size, known := r.Horizon()
	if !known {
		size = unknownHorizon
	}
	b.horizon.Store(size)
}

func (b *board) replace(r *replica.Replica, cosigned ledger.Cosigned) {
	next := &view{log: r.Log(), cosigned: cosigned, chain: r.Chain(), roster: r.Roster(), replaced: make(chan struct{})}
	close(b.view.Swap(next).replaced)
}

// publish brings the board up to date, and returns when to do so again.
func (l *loop) publish(e replica.Effects, now time.Time) (again time.Time) {
	b, r := &l.board, l.replica
	if len(e.Decisions) > 0 || e.Reset {
		b.coordinator.Store(int64(r.Coordinator()))
	}
	v := b.view.Load()
	if v.roster != r.Roster() || e.Links != nil {
		l.host.SetRoster(r.Roster())
	}
	if e.Cosigned != nil {
		b.replace(r, *e.Cosigned)
	} else if v.roster != r.Roster() || len(v.chain) != len(r.Chain()) {
		b.replace(r, v.cosigned)
	}
	again = b.statusAt.Add(statusAge)
	if now.Before(again) {
		return again
	}
	status := new(r.Status())
	l.countSuspicions(b.status.Swap(status), status)
	b.statusAt = now
	return time.Time{}
}

// await returns a view whose checkpoint has at least that size.
func (l *loop) await(ctx context.Context, size uint64) (*view, error) {
	for {
		v := l.board.view.Load()
		if v.cosigned.Size >= size {
			return v, nil
		}
		select {
		case <-v.replaced:
		case <-l.stopped:
			return nil, ErrStopped
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

package node

import (
	"context"

	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/serve"
)

// barriers holds those that readers wait for, by the replica's ticket. Callers with
// one ticket share its barrier, so one that gives up leaves nothing behind.
type barriers map[uint64]*barrier

type barrier struct {
	// done is closed once size and err are set.
	done chan struct{}
	size uint64
	err  error
}

func (bs barriers) join(ticket uint64) *barrier {
	if bs[ticket] == nil {
		bs[ticket] = &barrier{done: make(chan struct{})}
	}
	return bs[ticket]
}

// pass ends the barriers up to a ticket, with the size that the log has then.
func (bs barriers) pass(highest, size uint64) {
	for ticket, b := range bs {
		if ticket <= highest {
			b.size = size
			close(b.done)
			delete(bs, ticket)
		}
	}
}

func (bs barriers) fail(err error) {
	for _, b := range bs {
		b.err = err
		close(b.done)
	}
	clear(bs)
}

func (b backend) Barrier(ctx context.Context) (uint64, error) {
	if b.board.outOfRoom.Load() {
		return 0, serve.ErrDiskFull
	}
	joined := make(chan *barrier, 1)
	err := b.call(ctx, func(r *replica.Replica) error {
		ticket, err := r.Barrier()
		if err == nil {
			joined <- b.waiting.barriers.join(ticket)
		}
		return err
	})
	if err != nil {
		return 0, err
	}
	awaited := <-joined
	select {
	case <-awaited.done:
		return awaited.size, awaited.err
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

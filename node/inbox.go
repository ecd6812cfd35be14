package node

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/p2p"
)

// linkBacklog bounds the bytes from one member that wait for the loop. Beyond it
// the link is not read, which holds the sender back.
const linkBacklog = p2p.MaxHeader + p2p.MaxBody + 1<<10

// inbox implements p2p.Handler. It decodes and verifies on each link's own
// goroutine, and leaves the loop only what must happen in order.
type inbox struct {
	loop *loop
	// ctx ends when the loop has stopped.
	ctx context.Context //nolint:containedctx // The handler's methods take none.

	mu       sync.Mutex
	backlogs map[int]*semaphore.Weighted
}

func newInbox(l *loop) *inbox {
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		<-l.stopped
		cancel()
	}()
	return &inbox{loop: l, ctx: ctx, backlogs: map[int]*semaphore.Weighted{}}
}

func (in *inbox) backlog(member int) *semaphore.Weighted {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.backlogs[member] == nil {
		in.backlogs[member] = semaphore.NewWeighted(linkBacklog)
	}
	return in.backlogs[member]
}

func (in *inbox) Up(member int) {
	l := in.loop
	_ = l.post(in.ctx, func() { // It fails only when the node stops.
		l.linked[member] = true
		if l.replica != nil {
			l.replica.Connected(member)
		}
	})
}

func (in *inbox) Down(member int) {
	l := in.loop
	_ = l.post(in.ctx, func() { // It fails only when the node stops.
		delete(l.linked, member)
		if l.replica != nil {
			l.replica.Disconnected(member)
		}
	})
}

func (in *inbox) Receive(member int, e wire.Envelope) error {
	l, backlog, size := in.loop, in.backlog(member), int64(e.Size())
	if err := backlog.Acquire(in.ctx, size); err != nil {
		return err
	}
	m, err := l.decoder.Load().Decode(e)
	if err != nil {
		backlog.Release(size)
		return err
	}
	return l.post(in.ctx, func() {
		backlog.Release(size)
		if l.replica != nil {
			l.replica.Receive(member, m)
		}
	})
}

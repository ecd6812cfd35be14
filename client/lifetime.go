package client

import (
	"context"
	"sync"
	"time"
)

// lifetime ties a client's calls and goroutines to its timeout and to Close.
type lifetime struct {
	timeout time.Duration
	ctx     context.Context
	cancel  context.CancelCauseFunc
	workers sync.WaitGroup
	// mu orders new workers against end.
	mu sync.Mutex
}

func newLifetime(timeout time.Duration) *lifetime {
	l := &lifetime{timeout: timeout}
	l.ctx, l.cancel = context.WithCancelCause(context.Background())
	return l
}

// end fails every bound context with ErrClosed. No worker is added after it.
func (l *lifetime) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cancel(ErrClosed)
}

// bind returns a context that also ends when the client is closed.
func (l *lifetime) bind(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	if l.ctx.Err() != nil {
		cancel(ErrClosed)
	}
	stop := context.AfterFunc(l.ctx, func() { cancel(ErrClosed) })
	return ctx, func() { stop(); cancel(nil) }
}

// withTimeout is bind for work that must end within the client's timeout.
func (l *lifetime) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, unbind := l.bind(ctx)
	ctx, cancel := context.WithTimeout(ctx, l.timeout)
	return ctx, func() { cancel(); unbind() }
}

// spawn runs f on a goroutine that Close waits for. After Close, f still runs,
// and finds its context ended.
func (l *lifetime) spawn(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx.Err() != nil {
		go f()
		return
	}
	l.workers.Go(f)
}

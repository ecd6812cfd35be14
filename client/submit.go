package client

import (
	"context"
	"fmt"
	"sync"

	"github.com/pawl-bft/pawl/atomicbcast"
)

// Submit orders one message and returns its index. Concurrent calls share
// batches. If the error matches ErrOutcomeUnknown, the message may be in the log
// or may yet enter it, and submitting it again could order it twice; Prepare
// makes such a retry safe.
func (c *Client) Submit(ctx context.Context, message []byte) (uint64, error) {
	if err := checkSize(message); err != nil {
		return 0, err
	}
	p, err := c.submits.get(c).submit(ctx, message)
	return p.index, err
}

// sharedSession is the one session that serves every call of Submit.
type sharedSession struct {
	mu      sync.Mutex
	session *session
}

// get starts the session, or replaces one that has failed.
func (s *sharedSession) get(c *Client) *session {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.session == nil || s.session.queue.failure() != nil {
		s.session = newSession(context.Background(), c, atomicbcast.Plain).start()
	}
	return s.session
}

func (s *session) submit(ctx context.Context, message []byte) (placement, error) {
	if ctx.Err() != nil {
		return placement{}, context.Cause(ctx)
	}
	placed := make(chan placement, 1)
	if err := s.queue.add(ctx, message, placed); err != nil {
		return placement{}, err
	}
	return s.await(ctx, placed)
}

func (s *session) await(ctx context.Context, placed <-chan placement) (placement, error) {
	var err error
	select {
	case p := <-placed:
		return p, nil
	case <-s.done:
		err = s.queue.failure()
	case <-ctx.Done():
		err = s.directory.stopped(ctx)
	}
	select {
	case p := <-placed:
		return p, nil
	default:
		return placement{}, outcomeUnknown(err)
	}
}

func checkSize(message []byte) error {
	if len(message) > MaxMessageSize {
		return fmt.Errorf("%w: %d bytes, where the limit is %d (1 MiB); split it, or submit its hash", ErrTooLarge, len(message), MaxMessageSize)
	}
	return nil
}

// Pipeline orders a stream of messages without waiting for each. The log holds
// them in the order of the calls to Send, and what it holds after a failure is a
// prefix of them. It is safe for concurrent use.
type Pipeline struct {
	session *session
	abort   context.CancelCauseFunc
}

// Pipeline starts a pipeline, which fails if ctx ends. The caller must close it.
//
// It calls acknowledged, unless that is nil, to say that the next count messages
// stand at first, first+1 and so on. The calls come in order from one goroutine.
// While one runs the pipeline stands still, so it must not call the pipeline or
// close the client.
func (c *Client) Pipeline(ctx context.Context, acknowledged func(first uint64, count int)) *Pipeline {
	ctx, abort := context.WithCancelCause(ctx)
	s := newSession(ctx, c, atomicbcast.Plain)
	s.acknowledged = acknowledged
	return &Pipeline{session: s.start(), abort: abort}
}

// Send copies a message into the pipeline. It blocks while the window is full.
// ErrTooLarge refuses only that message. Any other error is the pipeline's end.
func (p *Pipeline) Send(message []byte) error {
	if err := checkSize(message); err != nil {
		return err
	}
	return p.session.queue.add(context.Background(), message, nil)
}

// Flush waits until every message sent so far has been acknowledged. Messages
// leave without it.
func (p *Pipeline) Flush() error { return p.session.queue.flush(context.Background()) }

// Close flushes the pipeline and ends it. It returns nil only if every message
// was acknowledged.
func (p *Pipeline) Close() error {
	err := p.Flush()
	p.abort(ErrClosed)
	<-p.session.done
	if err == nil {
		// Another goroutine may have sent more since the flush.
		err = p.Flush()
	}
	return err
}

// Done is closed when the pipeline has failed or been closed.
func (p *Pipeline) Done() <-chan struct{} { return p.session.done }

// Err returns why the pipeline ended, or nil while it runs.
func (p *Pipeline) Err() error { return p.session.queue.failure() }

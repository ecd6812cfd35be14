package serve

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// submission is one stream of batches. One goroutine admits them while another
// acknowledges them, in the same order.
type submission struct {
	*Server
	caller             *caller
	arriving, admitted *account

	queue chan *ticket
	// owed counts the batches that have begun to arrive and are not acknowledged.
	owed atomic.Int64
	// stirred wakes the acknowledger when owed leaves zero.
	stirred chan struct{}
}

// ticket follows a batch, whose bytes the server no longer holds.
type ticket struct {
	sequence, count uint64

	placed chan struct{} // closed once index and err are set
	index  uint64
	err    error
}

// serveBatches takes over a stream whose first batch has the given size.
func (s *Server) serveBatches(ctx context.Context, c *caller, size int) error {
	u := &submission{
		Server:   s,
		caller:   c,
		arriving: s.arriving.open(c.key),
		admitted: s.admitted.open(c.key),
		queue:    make(chan *ticket, limit.BatchesInFlight),
		stirred:  make(chan struct{}, 1),
	}
	ctx, cancel := context.WithCancelCause(ctx)
	admitting := make(chan struct{})
	go func() {
		defer close(admitting)
		err := u.admitAll(ctx, size)
		if reasonFor(err) == wire.Refusal_UNAVAILABLE {
			cancel(err)
			return
		}
		// The batches before a refused one still get their acknowledgements.
		refused := &ticket{placed: make(chan struct{}), err: err}
		close(refused.placed)
		_ = u.enqueue(ctx, refused)
	}()
	err := u.acknowledgeAll(ctx)
	cancel(err)
	c.interrupt()
	<-admitting
	return err
}

func (u *submission) admitAll(ctx context.Context, size int) error {
	for {
		if u.owed.Add(1) == 1 {
			select {
			case u.stirred <- struct{}{}:
			default:
			}
		}
		if err := u.admit(ctx, size); err != nil {
			return err
		}
		if err := u.caller.await(u.timeouts.idle); err != nil {
			return err
		}
		request, body, err := u.caller.readRequest()
		if err != nil {
			return err
		}
		if request.GetSubmit() == nil {
			return fmt.Errorf("%w: a stream of batches carries nothing else", ErrInvalid)
		}
		size = body
	}
}

func (u *submission) admit(ctx context.Context, size int) error {
	if err := u.maySend(u.caller.key); err != nil {
		return err
	}
	// The count is not known yet, and a message may take as little as one byte.
	weight := weigh(size, min(size, limit.BatchMessages))
	encoded, err := u.receive(ctx, size, weight)
	if err != nil {
		return err
	}
	batch, err := u.check(encoded)
	if err != nil {
		u.admitted.release(weight)
		return err
	}
	if spare := weight - weigh(size, batch.Len()); spare > smallBatch {
		u.admitted.release(spare)
		weight -= spare
	}
	t := &ticket{sequence: batch.Sequence, count: uint64(batch.Len()), placed: make(chan struct{})}
	err = u.backend.Submit(ctx, batch, func(index uint64, err error) {
		u.admitted.release(weight)
		t.index, t.err = index, err
		close(t.placed)
	})
	if err != nil {
		u.admitted.release(weight)
		return err
	}
	return u.enqueue(ctx, t)
}

// weigh counts a batch as the member's own queue does, so that it is the fair
// budget that fills first.
func weigh(size, messages int) int {
	return size + limit.BatchOverhead + messages*limit.MessageOverhead
}

// receive reads a batch, and returns with weight reserved for it.
func (u *submission) receive(ctx context.Context, size, weight int) ([]byte, error) {
	if size > smallBatch {
		if err := u.arriving.reserve(ctx, size, u.timeouts.admission); err != nil {
			return nil, err
		}
		defer u.arriving.release(size)
	}
	encoded, err := u.caller.readBody(size)
	if err != nil {
		return nil, err
	}
	return encoded, u.admitted.reserve(ctx, weight, u.timeouts.admission)
}

func (u *submission) check(encoded []byte) (*atomicbcast.Batch, error) {
	batch, err := atomicbcast.ParseBatch(encoded)
	if err != nil {
		return nil, err
	}
	if err := u.mayWrite(batch.Session.Client, batch.Kind); err != nil {
		return nil, err
	}
	if !u.signatures.check(batch) {
		return nil, fmt.Errorf("%w: the batch's signature is not its client's for this cluster", ErrInvalid)
	}
	return batch, nil
}

func (u *submission) enqueue(ctx context.Context, t *ticket) error {
	select {
	case u.queue <- t:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

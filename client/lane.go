package client

import (
	"bufio"
	"context"
	"sync/atomic"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// lane is a session's stream of batches to one member. A session that moves on
// leaves the lane open: an acknowledgement from it still counts, and no batch
// crosses it twice. That bounds the cost of a needless failover.
type lane struct {
	member *member
	close  context.CancelFunc
	out    chan *atomicbcast.Batch
	// ready is set once the stream is open.
	ready atomic.Bool
	// heard is when the member last spoke on the lane.
	heard atomic.Pointer[time.Time]

	// The session's goroutine owns the rest.

	// next is the sequence from which the lane has not been given batches.
	next uint64
	// since is when the lane was last given a backlog.
	since time.Time
}

// report is an acknowledgement, or the error that ended a lane.
type report struct {
	lane     *lane
	response *wire.SubmitResponse
	err      error
}

func (s *session) openLane(m *member) *lane {
	ctx, cancel := context.WithCancel(s.ctx)
	l := &lane{member: m, close: cancel, out: make(chan *atomicbcast.Batch, limit.BatchesInFlight)}
	l.heard.Store(new(time.Time))
	s.lanes[m] = l
	s.client.life.spawn(func() {
		tell := func(r report) {
			select {
			case s.reports <- r:
			case <-ctx.Done():
			}
		}
		tell(report{lane: l, err: l.run(ctx, s.client.life, tell)})
	})
	return l
}

func (l *lane) run(ctx context.Context, life *lifetime, tell func(report)) error {
	stream, err := l.member.open(ctx)
	if err != nil {
		return err
	}
	l.ready.Store(true)
	// A failed write is left for the reader to report, as a refusal may explain it.
	life.spawn(func() { _ = l.write(ctx, bufio.NewWriter(stream)) })
	in := bufio.NewReader(stream)
	for {
		a, err := l.member.receive(in)
		if err == nil {
			a, err = l.member.heed(ctx, a)
		}
		if err != nil {
			return err
		}
		l.heard.Store(new(time.Now()))
		switch {
		case a.GetSubmit() != nil:
			tell(report{lane: l, response: a.GetSubmit()})
		case a.GetAnswer() != nil:
			return errWrongAnswer
		}
	}
}

func (l *lane) write(ctx context.Context, w *bufio.Writer) error {
	envelope, err := wire.Seal(&wire.ClientRequest{Call: &wire.ClientRequest_Submit{Submit: &wire.SubmitRequest{}}}, nil)
	for err == nil {
		select {
		case batch := <-l.out:
			envelope.Body = batch.Bytes()
			_, err = envelope.WriteTo(w)
			if err == nil && len(l.out) == 0 {
				err = w.Flush()
			}
			envelope.Body = nil
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return err
}

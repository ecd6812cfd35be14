package client

import (
	"context"
	"errors"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

const (
	// safeIdle is too short for the members to forget a session. That takes
	// limit.Sessions other sessions, and a signature check for each.
	safeIdle = time.Second
	// linger, for each batch in flight, is how long an open batch waits for more
	// messages. So a lone message leaves at once and a stream packs large batches.
	linger = 500 * time.Microsecond
)

// session orders one sequence of messages exactly once. Callers touch only its
// queue. One goroutine owns the rest, and seals, steers and verifies.
type session struct {
	client    *Client
	directory *directory
	kind      atomicbcast.Kind
	// acknowledged may be nil.
	acknowledged func(first uint64, count int)
	queue        queue
	ctx          context.Context
	cancel       context.CancelFunc
	done         chan struct{}
	reports      chan report

	id       atomicbcast.Session
	sequence uint64
	// lastIndex is that of the latest acknowledged batch.
	lastIndex uint64
	spent     openBatch
	messages  [][]byte
	sealed    time.Time

	flights []*flight
	bytes   int
	// progress is when the session last got an acknowledgement.
	progress time.Time
	steering
}

// flight is a batch that awaits its acknowledgement.
type flight struct {
	batch   *atomicbcast.Batch
	waiters []chan<- placement
	sealed  time.Time
	// overdue is when the session first gave up on a member while it waited.
	overdue time.Time
}

// newSession returns a session that ends with ctx. Call start next.
func newSession(ctx context.Context, c *Client, kind atomicbcast.Kind) *session {
	s := &session{
		client:    c,
		directory: c.directory,
		kind:      kind,
		queue:     queue{limit: min(batchBytes, c.window/4), stirred: make(chan struct{}, 1)},
		done:      make(chan struct{}),
		reports:   make(chan report),
		steering:  newSteering(),
	}
	s.ctx, s.cancel = c.life.bind(ctx)
	return s
}

func (s *session) start() *session {
	s.client.life.spawn(func() {
		defer close(s.done)
		defer s.cancel()
		err := s.run()
		s.queue.fail(s.refusals.explain(s.directory.present(), err))
	})
	return s
}

func (s *session) run() error {
	if err := s.client.identity.mayWrite(s.ctx, s.directory, s.kind); err != nil && len(s.flights) == 0 {
		return unsentError{err}
	}
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		wake, err := s.seal()
		if err != nil {
			return err
		}
		if len(s.flights) > 0 {
			giveUp := later(s.progress, s.flights[0].sealed).Add(s.client.timeout)
			if time.Now().After(giveUp) {
				return s.directory.timedOut()
			}
			wake = sooner(sooner(wake, giveUp), s.steer())
		}
		timer.Stop()
		if !wake.IsZero() {
			timer.Reset(time.Until(wake))
		}
		select {
		case r := <-s.reports:
			if err := s.hear(r); err != nil {
				return err
			}
		case <-s.queue.stirred:
		case <-timer.C:
		case <-s.ctx.Done():
			return s.directory.stopped(s.ctx)
		}
	}
}

// seal signs the open batch if it is due, or else says when it will be.
func (s *session) seal() (due time.Time, err error) {
	waiting, full := s.queue.state()
	if !waiting || len(s.flights) == limit.BatchesInFlight || s.bytes >= s.client.window || s.moving() {
		return time.Time{}, nil
	}
	if due := s.sealed.Add(time.Duration(len(s.flights)) * linger); !full && time.Now().Before(due) {
		return due, nil
	}
	if len(s.flights) == 0 && time.Since(s.progress) > safeIdle {
		if err := s.renew(); err != nil {
			return time.Time{}, err
		}
	}
	taken := s.queue.swap(s.spent)
	s.spent, s.messages = taken, s.messages[:0]
	start := 0
	for _, end := range taken.ends {
		s.messages, start = append(s.messages, taken.data[start:end]), end
	}
	header := atomicbcast.BatchHeader{Session: s.id, Kind: s.kind, Sequence: s.sequence, Acknowledged: s.sequence}
	if len(s.flights) > 0 {
		header.Acknowledged = s.flights[0].batch.Sequence
	}
	batch, err := atomicbcast.NewBatch(s.directory.present().cluster.ID, header, s.messages, s.client.identity.sign)
	if err != nil {
		return time.Time{}, err
	}
	s.launch(batch, taken.waiters)
	return time.Time{}, nil
}

func (s *session) launch(batch *atomicbcast.Batch, waiters []chan<- placement) {
	s.sealed = time.Now()
	s.flights = append(s.flights, &flight{batch: batch, waiters: waiters, sealed: s.sealed})
	s.sequence += uint64(batch.Len())
	s.bytes += len(batch.Bytes())
}

// renew takes a new identity if the session has none, or if the log has grown so
// far that the members may soon forget it. Nothing is in flight.
func (s *session) renew() error {
	size, err := recentSize(s.ctx, s.directory)
	if err != nil || (s.sequence > 0 && size-s.lastIndex < limit.Sessions/2) {
		return err
	}
	s.id, s.sequence = s.client.identity.newSessionID(size), 0
	for _, l := range s.lanes {
		s.drop(l)
	}
	return nil
}

// hear acts on a lane's report. An error ends the session.
func (s *session) hear(r report) error {
	if s.lanes[r.lane.member] != r.lane {
		return nil
	}
	if r.err == nil {
		r.err = s.accept(r.lane, r.response)
		if r.err == nil {
			return nil
		}
	}
	s.drop(r.lane)
	// Members close idle lanes, and may have forgotten a batch that was
	// acknowledged elsewhere. Neither is a fault.
	if errors.Is(r.err, errFalse) || !r.lane.ready.Load() || s.holdsOldest(r.lane) {
		r.lane.member.blame(r.err)
		s.refusals.note(r.lane.member, r.err)
		s.resting[r.lane.member] = time.Now().Add(retryPause)
	}
	return s.refusals.verdict(s.directory.present())
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

// sooner takes the zero time for never.
func sooner(a, b time.Time) time.Time {
	if a.IsZero() || b.Before(a) {
		return b
	}
	return a
}

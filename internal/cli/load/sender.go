package load

import (
	"context"
	"sync"
	"time"
)

// A burst is timed from its first message, so its bounds are also bounds on how
// far a latency is overstated.
const (
	burstMessages = 64
	burstBytes    = 64 << 10
	burstSpan     = 100 * time.Microsecond
)

// schedule says when one client's messages are due. Its zero value is unpaced.
type schedule struct {
	// Both are in nanoseconds, with the fractions that a high rate needs.
	next, interval float64
}

// newSchedule staggers the clients, so that together they send evenly.
func newSchedule(start time.Duration, rate float64, client, clients int) schedule {
	if rate == 0 {
		return schedule{}
	}
	step := float64(time.Second) / rate
	return schedule{next: float64(start) + step*float64(client), interval: step * float64(clients)}
}

// sender is one client. It reads the clock and takes its lock once for a burst.
type sender struct {
	pipe     Pipe
	meter    *meter
	payloads payloads
	window   int
	freed    chan struct{}
	// settled is scratch space for acknowledged.
	settled []burst

	mu       sync.Mutex
	bursts   []burst
	inFlight int
}

func newSender(m *meter, o Options) *sender {
	return &sender{meter: m, payloads: newPayloads(o.Size), window: o.InFlight, freed: make(chan struct{}, 1)}
}

// greet orders one message, which keeps connecting out of the measurement.
func (s *sender) greet(ctx context.Context) error {
	if err := s.send(burst{sent: s.meter.now(), count: 1}); err != nil {
		return err
	}
	_, err := s.room(ctx, s.window)
	return err
}

func (s *sender) run(ctx context.Context, due schedule, until time.Duration) error {
	most := max(1, min(burstMessages, burstBytes/max(s.payloads.size, 1)))
	paced := due.interval > 0
	if paced {
		most = max(1, int(min(float64(most), float64(burstSpan)/due.interval)))
	}
	for {
		room, err := s.room(ctx, 1)
		if err != nil {
			return err
		}
		now := s.meter.now()
		b := burst{sent: now, count: min(room, most)}
		if paced {
			// Timing from the schedule charges a stall to every message that it
			// held back, and not only to those that were in flight.
			b.sent = time.Duration(min(due.next, float64(until)))
			due.next += due.interval * float64(b.count)
		}
		if b.sent > now {
			if err := s.meter.sleepUntil(ctx, b.sent); err != nil {
				return err
			}
		}
		if max(now, b.sent) >= until {
			_, err := s.room(ctx, s.window)
			return err
		}
		if err := s.send(b); err != nil {
			return err
		}
	}
}

func (s *sender) send(b burst) error {
	s.mu.Lock()
	s.bursts, s.inFlight = append(s.bursts, b), s.inFlight+b.count
	s.mu.Unlock()
	for range b.count {
		if err := s.pipe.Send(s.payloads.next()); err != nil {
			return err
		}
	}
	return nil
}

// room waits until the window has room for at least so many messages.
func (s *sender) room(ctx context.Context, least int) (int, error) {
	for {
		s.mu.Lock()
		room := s.window - s.inFlight
		s.mu.Unlock()
		if room >= least {
			return room, nil
		}
		select {
		case <-s.freed:
		case <-s.pipe.Done():
			return 0, s.pipe.Err()
		case <-ctx.Done():
			return 0, context.Cause(ctx)
		}
	}
}

func (s *sender) acknowledged(count int) {
	now := s.meter.now()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.inFlight -= count
	s.settled = s.settled[:0]
	for count > 0 {
		oldest := &s.bursts[0]
		n := min(count, oldest.count)
		s.settled, count = append(s.settled, burst{sent: oldest.sent, count: n}), count-n
		oldest.count -= n
		if oldest.count == 0 {
			s.bursts = s.bursts[1:]
		}
	}
	s.meter.record(now, s.settled)
	select {
	case s.freed <- struct{}{}:
	default:
	}
}

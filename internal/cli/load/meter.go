package load

import (
	"context"
	"math"
	"sync"
	"time"
)

// burst is a run of messages that share one reading of the clock.
type burst struct {
	sent  time.Duration
	count int
}

// meter adds up all clients' acknowledgements. Its times count from its creation.
type meter struct {
	origin time.Time

	mu          sync.Mutex
	from, until time.Duration
	latencies   histogram
	last, pause time.Duration
	measured    uint64
	total       uint64
}

func newMeter() *meter { return &meter{origin: time.Now(), from: math.MaxInt64} }

func (m *meter) now() time.Duration { return time.Since(m.origin) }

func (m *meter) sleepUntil(ctx context.Context, t time.Duration) error {
	select {
	case <-time.After(t - m.now()):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (m *meter) measure(from, until time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.from, m.until, m.last = from, until, from
}

func (m *meter) record(now time.Duration, bursts []burst) {
	m.mu.Lock()
	defer m.mu.Unlock()
	var count uint64
	for _, b := range bursts {
		count += uint64(b.count)
		if now >= m.from {
			m.latencies.add(now-b.sent, uint64(b.count))
		}
	}
	m.total += count
	if now >= m.from && now < m.until {
		m.measured += count
		m.pause, m.last = max(m.pause, now-m.last), max(m.last, now)
	}
}

func (m *meter) result(now time.Duration) Result {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := Result{
		P50:          milliseconds(m.latencies.quantile(0.5)),
		P99:          milliseconds(m.latencies.quantile(0.99)),
		Max:          milliseconds(m.latencies.longest),
		LongestPause: milliseconds(max(m.pause, now-m.last)),
		Messages:     m.measured,
		Seconds:      (now - m.from).Seconds(),
		Total:        m.total,
	}
	if r.Seconds > 0 {
		r.MessagesPerSecond = float64(r.Messages) / r.Seconds
	}
	return r
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

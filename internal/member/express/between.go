package express

import "time"

const (
	// longestBackoff is the longest wait between two runs, as a multiple of the shortest.
	// With the default timeout that is 8.5 minutes.
	longestBackoff = 512
	// worthwhile is how many times as long as the wait before it a run must last, for the
	// next wait to be the shortest again.
	worthwhile = 8
)

// backoff spaces runs out. Closing one pauses the log for a few signatures, so a member
// that breaks every run must soon get few of them.
type backoff struct {
	least, wait time.Duration
	// began is when the last run that this member took part in opened. ended is set from
	// its end to the next step.
	began time.Time
	ended bool
	until time.Time
}

func (b *backoff) step(now time.Time) {
	if !b.ended {
		return
	}
	if now.Sub(b.began) >= worthwhile*b.wait {
		b.wait = b.least
	} else {
		b.wait = min(2*b.wait, longestBackoff*b.least)
	}
	b.ended, b.until = false, now.Add(b.wait)
}

// stepBetween works out whether the member is to say ready.
func (m *Machine) stepBetween(now time.Time, v View, e *Effects) {
	m.backoff.step(now)
	well := m.epoch.Seated && v.Hindrance == None && v.Fit && !m.remarks.anyUrgent()
	m.asks = m.State() == Waiting && well && e.Due(now, m.backoff.until)
}

package client

import "time"

const (
	// trialTime is how long a member's rate is measured, and rateMemory how long it
	// is remembered.
	trialTime  = time.Second
	rateMemory = 2 * time.Minute
	// betterBy keeps noise from moving a session.
	betterBy = 1.3
)

// rateProbe gets a busy session away from a member that is slow, but never overdue.
// A client cannot tell that from a slow cluster except by trying, so while batches
// take long it tries f+1 members, of which one is correct, and keeps the quickest.
type rateProbe struct {
	// member has had bytes acknowledged since began.
	member *member
	began  time.Time
	bytes  int

	rates   map[*member]float64
	expires time.Time
	// next is where to go once nothing is in flight, so that nothing is sent twice.
	next *member
}

// measure counts a batch that m was given, and reports whether a trial is over.
func (s *rateProbe) measure(m *member, bytes int, now time.Time) (over bool) {
	// Acknowledgements come in bursts. The one that ends a trial begins the next.
	took := now.Sub(s.began)
	over = m == s.member && took >= trialTime && s.next == nil
	if over {
		if now.After(s.expires) {
			s.rates, s.expires = map[*member]float64{}, now.Add(rateMemory)
		}
		s.rates[m] = float64(s.bytes) / took.Seconds()
	}
	if over || m != s.member {
		s.member, s.began, s.bytes = m, now, 0
	}
	s.bytes += bytes
	return over
}

// consider sets next, if one of the members is worth a move.
func (s *rateProbe) consider(members []*member, enough int) {
	best := betterBy * s.rates[s.member]
	for _, m := range members {
		rate, tried := s.rates[m]
		switch {
		case m.avoided():
		case !tried && len(s.rates) < enough:
			// If it fails, that is its rate.
			s.next, s.rates[m] = m, 0
			return
		case rate > best:
			s.next, best = m, rate
		}
	}
}

// review takes note of an acknowledged batch.
func (s *session) review(f *flight) {
	now := time.Now()
	if s.active == nil || !s.probe.measure(s.active.member, len(f.batch.Bytes()), now) {
		return
	}
	if len(s.flights) > 1 && now.Sub(f.sealed) > leastPatience {
		s.probe.consider(s.directory.inTurn(s.active.member), s.directory.present().vouchers())
	}
}

// moving reports whether new batches must wait for those in flight, and makes the
// move when they have landed.
func (s *session) moving() bool {
	if m := s.probe.next; m != nil && len(s.flights) == 0 {
		s.probe.next = nil
		if s.directory.present().has(m) {
			s.hint = 0
			s.choose(m)
		}
	}
	return s.probe.next != nil
}

package client

import "time"

const (
	// stint is how long a member's rate is measured, and survey how long it is
	// remembered.
	stint  = time.Second
	survey = 2 * time.Minute
	// betterBy keeps noise from moving a session.
	betterBy = 1.3
)

// scout gets a busy session away from a member that is slow, but never overdue. A
// client cannot tell that from a slow cluster except by trying, so while batches
// take long it tries f+1 members, of which one is correct, and keeps the quickest.
type scout struct {
	// member has had bytes acknowledged since began.
	member *member
	began  time.Time
	bytes  int

	rates   map[*member]float64
	expires time.Time
	// next is where to go once nothing is in flight, so that nothing is sent twice.
	next *member
}

// measure counts a batch that m was given, and reports whether a stint is over.
func (s *scout) measure(m *member, bytes int, now time.Time) (over bool) {
	// Acknowledgements come in bursts. The one that ends a stint begins the next.
	took := now.Sub(s.began)
	if over = m == s.member && took >= stint && s.next == nil; over {
		if now.After(s.expires) {
			s.rates, s.expires = map[*member]float64{}, now.Add(survey)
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
func (s *scout) consider(members []*member, enough int) {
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
	if s.active == nil || !s.scout.measure(s.active.member, len(f.batch.Bytes()), now) {
		return
	}
	if len(s.flights) > 1 && now.Sub(f.sealed) > leastPatience {
		s.scout.consider(s.client.inTurn(s.active.member), s.client.present().quorum())
	}
}

// moving reports whether new batches must wait for those in flight, and makes the
// move when they have landed.
func (s *session) moving() bool {
	if m := s.scout.next; m != nil && len(s.flights) == 0 {
		if s.scout.next = nil; s.client.present().has(m) {
			s.hint = 0
			s.choose(m)
		}
	}
	return s.scout.next != nil
}

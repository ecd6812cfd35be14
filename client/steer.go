package client

import "time"

// steering is a session's choice of member.
type steering struct {
	lanes map[*member]*lane
	// active is the lane that gets new batches, and chosen is when it became so.
	active *lane
	chosen time.Time
	last   *member
	// hint is the member that the next lone message should go to, or 0.
	hint int
	// resting holds members that have just failed, until they may be tried again.
	resting map[*member]time.Time
	probe   rateProbe

	// gap is the patience between acknowledgements, and backlog that for one
	// batch from start to end.
	gap, backlog patience
	// moves and refusals are counted since the last acknowledgement.
	moves     int
	firstMove time.Time
	refusals  refusalSet
}

func newSteering() steering {
	return steering{
		lanes:    map[*member]*lane{},
		resting:  map[*member]time.Time{},
		gap:      newPatience(leastPatience),
		backlog:  newPatience(leastBacklogPatience),
		refusals: refusalSet{},
	}
}

// steer sees that a member has every batch in flight, and moves on from one that
// is overdue. It returns when to look again.
func (s *session) steer() time.Time {
	for m, l := range s.lanes {
		if !s.directory.present().has(m) {
			s.drop(l)
		}
	}
	s.followHint()
	if s.active != nil && time.Now().After(s.deadline()) {
		s.active.member.blame(errSlow)
		s.active = nil
		now := time.Now()
		s.moves++
		if s.moves == 1 {
			s.firstMove = now
		}
		for _, f := range s.flights {
			f.overdue = sooner(f.overdue, now)
		}
	}
	if s.active == nil {
		for _, m := range s.directory.inTurn(s.last) {
			if time.Now().After(s.resting[m]) {
				s.choose(m)
				break
			}
		}
	}
	if s.active == nil || !s.feed(s.active) {
		return time.Now().Add(retryPause)
	}
	return s.deadline()
}

// deadline is when the active member is overdue. Heartbeats can only show that
// it is dead sooner than that. They buy it no time.
func (s *session) deadline() time.Time {
	// Each fruitless tour of the members doubles the wait.
	const mostDoublings = 4
	doublings := min(s.moves/len(s.directory.present().members), mostDoublings)
	given := later(s.flights[0].sealed, s.chosen)
	waiting := later(given, s.progress)
	silence := max(leastPatience, s.gap.limit/4)
	resending := time.Duration(s.bytes) * time.Second / resendRate
	gap, backlog := max(s.gap.limit, leastPatience+resending), max(s.backlog.limit, leastBacklogPatience+headroom*resending)
	return sooner(
		later(waiting, *s.active.heard.Load()).Add(silence<<doublings),
		sooner(waiting.Add(gap<<doublings), given.Add(max(backlog, gap)<<doublings)),
	)
}

// followHint moves to the member that coordinates next, which can put a batch and
// its proposal under one signature. It never waits for a connection.
func (s *session) followHint() {
	hint := s.hint
	s.hint = 0
	if hint == 0 || s.active == nil || s.active.member.number == hint {
		return
	}
	switch m := s.directory.present().member(hint); {
	case m == nil || m.avoided():
	case m.connected():
		s.choose(m)
	case s.lanes[m] == nil:
		s.openLane(m) // for the next time
	}
}

func (s *session) choose(m *member) {
	l := s.lanes[m]
	if l == nil {
		l = s.openLane(m)
	}
	s.active, s.last, s.chosen = l, m, time.Now()
	if !s.holdsOldest(l) {
		l.since = s.chosen
	}
}

// feed gives the lane the batches that it lacks. It drops a lane that has not
// even sent a window of earlier ones.
func (s *session) feed(l *lane) bool {
	for _, f := range s.flights {
		if f.batch.Sequence < l.next {
			continue
		}
		select {
		case l.out <- f.batch:
			l.next = f.batch.Sequence + uint64(f.batch.Len())
			l.member.ask()
		default:
			s.drop(l)
			return false
		}
	}
	return true
}

func (s *session) holdsOldest(l *lane) bool {
	return len(s.flights) > 0 && l.next > s.flights[0].batch.Sequence
}

func (s *session) drop(l *lane) {
	l.close()
	delete(s.lanes, l.member)
	if s.active == l {
		s.active = nil
	}
}

// learn notes that l was the first to acknowledge f, the oldest batch in flight.
func (s *session) learn(l *lane, f *flight) {
	given := later(f.sealed, l.since)
	s.gap.learn(time.Since(later(given, s.progress)), elapsed(s.firstMove))
	s.backlog.learn(time.Since(given), elapsed(f.overdue))
	if l == s.active {
		l.member.pardon()
	}
	s.moves, s.firstMove = 0, time.Time{}
	clear(s.refusals)
}

// elapsed takes the zero time for something that has not happened.
func elapsed(t time.Time) time.Duration {
	if t.IsZero() {
		return 0
	}
	return time.Since(t)
}

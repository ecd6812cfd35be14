package rbcast

import "time"

const (
	// News is announced after a fraction of Config.Patience, and repeated after a
	// multiple of it in case it was lost.
	announceFraction = 4
	repeatMultiple   = 4
	// A pull gets pullMultiple times Config.Patience. That doubles, up to
	// maxPullDoublings times, while pulls bring nothing: the link may be slow.
	pullMultiple     = 2
	maxPullDoublings = 2
)

// Holding says which frames of one stream a member can serve.
type Holding struct {
	Sender int
	// Pruned counts the frames that it no longer has, and Last is the position
	// of the last that it has delivered.
	Pruned, Last uint64
}

// Pull asks a holder for a stream's frames from First on. The holder answers in
// order with what it has, up to PullFrames or PullBytes.
type Pull struct {
	Holder, Sender int
	First          uint64
}

// Effects is what a machine wants sent. Any of it may be lost.
type Effects[P Payload] struct {
	// Push goes to every other member.
	Push []Frame[P]
	// Announce, if not nil, goes to every other member. A caller that has
	// pruned frames fills in Pruned.
	Announce []Holding
	Pulls    []Pull
	// Again is when to call Step even if nothing happens.
	Again time.Time
}

type peer struct {
	holds []Holding
	// slowness is how long its last answer took. It fades while others are
	// asked, so that every holder gets another chance.
	slowness time.Duration
}

// repair is the state of fetching one stream's missing frames.
type repair struct {
	// goal is a position that some member held at the time noticed.
	goal    uint64
	noticed time.Time

	pull *Pull
	// promised is how far the holder has claimed that it can answer.
	promised uint64
	asked    time.Time
	received int
	failures int
}

// Announced takes another member's holdings. They are only hints: a liar's claim
// costs a pull that times out.
func (m *Machine[P]) Announced(from int, holdings []Holding) {
	p, ok := m.cfg.Group.Index(from)
	if !ok || from == m.cfg.Self {
		return
	}
	for _, h := range holdings {
		if s, ok := m.cfg.Group.Index(h.Sender); ok {
			m.peers[p].holds[s] = h
		}
	}
}

// Connected reports a fresh link to a member, which then hears our holdings.
func (m *Machine[P]) Connected(int) { m.announced = time.Time{} }

// Disconnected reports that a member cannot be asked until it announces again.
func (m *Machine[P]) Disconnected(member int) {
	p, ok := m.cfg.Group.Index(member)
	if !ok {
		return
	}
	clear(m.peers[p].holds)
	for _, s := range m.streams {
		if s.repair.pull != nil && s.repair.pull.Holder == member {
			s.repair.pull = nil
		}
	}
}

// Outrun reports whether a member says that it has pruned a frame that this one
// still lacks. Only a snapshot can help if nobody else has the frame.
func (m *Machine[P]) Outrun(member int) bool {
	p, ok := m.cfg.Group.Index(member)
	if !ok {
		return false
	}
	for i, s := range m.streams {
		if m.peers[p].holds[i].Pruned > s.head.Position {
			return true
		}
	}
	return false
}

// Step returns what to send now. Call it after each run of events.
func (m *Machine[P]) Step(now time.Time) Effects[P] {
	e := Effects[P]{Push: m.pushes}
	m.pushes = nil

	wait := m.cfg.Patience * repeatMultiple
	if m.unannounced {
		wait = m.cfg.Patience / announceFraction
	}
	if e.Again = m.announced.Add(wait); m.announced.IsZero() || !now.Before(e.Again) {
		for _, s := range m.streams {
			e.Announce = append(e.Announce, Holding{Sender: s.sender, Last: s.read.Position})
		}
		m.announced, m.unannounced, e.Again = now, false, now.Add(m.cfg.Patience*repeatMultiple)
	}

	for i, s := range m.streams {
		pulling := s.repair.pull
		if due := m.repair(i, now); !due.IsZero() && due.Before(e.Again) {
			e.Again = due
		}
		if s.repair.pull != nil && s.repair.pull != pulling {
			e.Pulls = append(e.Pulls, *s.repair.pull)
		}
	}
	return e
}

// repair starts a pull for stream i if one is due. Otherwise it returns when one
// may be, or the zero time.
func (m *Machine[P]) repair(i int, now time.Time) time.Time {
	s := m.streams[i]
	r := &s.repair
	if r.pull != nil && !m.finishPull(i, now) {
		return m.pullDeadline(r)
	}
	holder, last := m.bestHolder(i)
	if holder < 0 || !s.wants() {
		return time.Time{}
	}
	// Most frames that others hold are already on their way here, and pulling
	// them would send the payload twice. So wait, unless they are too many.
	if r.goal <= s.head.Position || r.goal > last {
		r.goal, r.noticed = last, now
	}
	if due := r.noticed.Add(m.cfg.Patience); now.Before(due) && last-s.head.Position < PullFrames {
		return due
	}
	for p := range m.peers {
		m.peers[p].slowness -= m.peers[p].slowness / 16
	}
	r.pull = &Pull{Holder: m.streams[holder].sender, Sender: s.sender, First: s.head.Position + 1}
	r.promised = min(m.peers[holder].holds[i].Last, s.head.Position+PullFrames)
	r.asked, r.received = now, 0
	return m.pullDeadline(r)
}

func (m *Machine[P]) pullDeadline(r *repair) time.Time {
	return r.asked.Add(pullMultiple * m.cfg.Patience << r.failures)
}

// finishPull ends the pull for stream i if it is answered or overdue, or if it
// has brought nothing so far and a quicker holder has turned up.
func (m *Machine[P]) finishPull(i int, now time.Time) bool {
	s := m.streams[i]
	r := &s.repair
	holder, _ := m.cfg.Group.Index(r.pull.Holder)
	took := now.Sub(r.asked)
	if s.head.Position >= r.promised || r.received >= PullBytes {
		m.peers[holder].slowness = took
		r.pull, r.failures = nil, 0
		// Pushes that arrived while we were behind were dropped, so what was
		// announced meanwhile will not come by itself.
		_, r.goal = m.bestHolder(i)
		return true
	}
	if took < m.cfg.Patience {
		return false
	}
	m.peers[holder].slowness = max(m.peers[holder].slowness, took)
	if !now.Before(m.pullDeadline(r)) {
		r.pull, r.failures = nil, min(r.failures+1, maxPullDoublings)
	} else if best, _ := m.bestHolder(i); best != holder && r.received == 0 {
		r.pull = nil
	}
	return r.pull == nil
}

// bestHolder returns the quickest member that claims the next frame of stream i,
// or -1, and the highest position that any of them claims. The stream's sender
// wins a tie, since its pushes carry on where its answer ends.
func (m *Machine[P]) bestHolder(i int) (best int, last uint64) {
	best = -1
	head := m.streams[i].head.Position
	for k := range m.peers {
		p := (i + k) % len(m.peers)
		if h := m.peers[p].holds[i]; h.Pruned <= head && h.Last > head {
			last = max(last, h.Last)
			if best < 0 || m.peers[p].slowness < m.peers[best].slowness {
				best = p
			}
		}
	}
	return best, last
}

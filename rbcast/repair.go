package rbcast

import (
	"cmp"
	"slices"
	"time"
)

// This file stands for line 5 of Algorithm 1, the echo. Whatever one correct member
// has delivered it announces, so every other can pull it (property RB2).

const (
	// New frames are announced at most every Patience/4. With nothing new, the
	// announcement is repeated every 4 × Patience, in case it was lost.
	announceFraction = 4
	repeatMultiple   = 4
	// A pull times out after 2 × Patience. Each timeout in a row doubles that, to at
	// most 8 × Patience, because the link may only be slow.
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
	number int
	holds  []Holding
	// slowness is how long its last answer took. It shrinks by a sixteenth with
	// each pull from anyone, so that a holder that was slow once is tried again.
	slowness time.Duration
}

// repair is the state of fetching one stream's missing frames.
type repair struct {
	// goal is a position that some peer had announced by the time noticed. If the
	// stream has not reached it a Patience later, the rest is pulled.
	goal    uint64
	noticed time.Time

	// holder is being pulled from, and has claimed frames up to promised.
	holder   *peer
	promised uint64
	asked    time.Time
	// received counts the bytes that the stream has taken since asked, and failures
	// the pulls in a row that timed out.
	received int
	failures int
}

// Announced takes a peer's holdings. They are only hints: a liar's claim costs a
// pull that times out. A peer need not be a sender of the group, but the caller
// must bound how many there are.
func (m *Machine[P]) Announced(from int, holdings []Holding) {
	i, ok := slices.BinarySearchFunc(m.peers, from, func(p *peer, number int) int { return p.number - number })
	if !ok {
		m.peers = slices.Insert(m.peers, i, &peer{number: from, holds: make([]Holding, len(m.streams))})
	}
	for _, h := range holdings {
		if s, ok := m.cfg.Group.Index(h.Sender); ok {
			m.peers[i].holds[s] = h
		}
	}
}

// Announce makes the next step announce the holdings. Call it on a fresh link.
func (m *Machine[P]) Announce() { m.announced = time.Time{} }

// Disconnected reports that a peer cannot be asked until it announces again.
func (m *Machine[P]) Disconnected(number int) {
	m.peers = slices.DeleteFunc(m.peers, func(p *peer) bool { return p.number == number })
	for _, s := range m.streams {
		if s.repair.holder != nil && s.repair.holder.number == number {
			s.repair.holder = nil
		}
	}
}

// Step returns what to send now. Call it after each run of events.
func (m *Machine[P]) Step(now time.Time) Effects[P] {
	e := Effects[P]{Push: m.pushes}
	m.pushes = nil

	wait := m.cfg.Patience * repeatMultiple
	if m.unannounced {
		wait = m.cfg.Patience / announceFraction
	}
	e.Again = m.announced.Add(wait)
	if m.announced.IsZero() || !now.Before(e.Again) {
		for _, s := range m.streams {
			e.Announce = append(e.Announce, Holding{Sender: s.sender, Last: s.read.Position})
		}
		m.announced, m.unannounced, e.Again = now, false, now.Add(m.cfg.Patience*repeatMultiple)
	}

	for i := range m.streams {
		if due := m.repair(i, now); !due.IsZero() && due.Before(e.Again) {
			e.Again = due
		}
	}
	e.Pulls, m.pulls = m.pulls, nil
	return e
}

// repair starts a pull for stream i if one is due. It returns when to look again,
// or the zero time.
func (m *Machine[P]) repair(i int, now time.Time) time.Time {
	s := m.streams[i]
	r := &s.repair
	if r.holder != nil && !m.finishPull(i, now) {
		return m.pullDeadline(r)
	}
	holder, last := m.bestHolder(i)
	if holder == nil || !s.wants() {
		r.goal = min(r.goal, last)
		return time.Time{}
	}
	// Most frames that others hold are already on their way here, and pulling them
	// would send the payload twice. So wait for one Patience, unless this member is
	// a whole pull (256 frames) behind.
	if r.goal <= s.head.Position {
		r.goal, r.noticed = last, now
	}
	r.goal = min(r.goal, last)
	if due := r.noticed.Add(m.cfg.Patience); now.Before(due) && last-s.head.Position < PullFrames {
		return due
	}
	for _, p := range m.peers {
		p.slowness -= p.slowness / 16
	}
	m.pull(s, holder, holder.holds[i].Last, now)
	return m.pullDeadline(r)
}

func (m *Machine[P]) pull(s *stream[P], holder *peer, promised uint64, now time.Time) {
	m.pulls = append(m.pulls, Pull{Holder: holder.number, Sender: s.sender, First: s.head.Position + 1})
	r := &s.repair
	r.holder, r.promised, r.asked, r.received = holder, min(promised, s.head.Position+PullFrames), now, 0
}

// Demand pulls a stream up to a position at once, from a peer that has shown in
// some other way that it holds that much.
func (m *Machine[P]) Demand(from, sender int, position uint64, now time.Time) {
	s, i := m.stream(sender), slices.IndexFunc(m.peers, func(p *peer) bool { return p.number == from })
	if s == nil || i < 0 || position <= s.head.Position || !s.wants() {
		return
	}
	if r := &s.repair; r.holder == nil || (r.holder != m.peers[i] && r.received == 0) {
		m.pull(s, m.peers[i], position, now)
	}
}

func (m *Machine[P]) pullDeadline(r *repair) time.Time {
	return r.asked.Add(pullMultiple * m.cfg.Patience << r.failures)
}

// finishPull ends the pull for stream i if it is answered or overdue, or if it
// has brought nothing so far and a quicker holder has turned up.
func (m *Machine[P]) finishPull(i int, now time.Time) bool {
	s := m.streams[i]
	r := &s.repair
	took := now.Sub(r.asked)
	if s.head.Position >= r.promised || r.received >= PullBytes {
		r.holder.slowness = took
		r.holder, r.failures = nil, 0
		// Offer dropped the pushes that arrived while we were behind, since they did
		// not follow the head. Raise the goal and keep the old time, so that the next
		// pull starts without another wait.
		_, r.goal = m.bestHolder(i)
		return true
	}
	if took < m.cfg.Patience {
		return false
	}
	r.holder.slowness = max(r.holder.slowness, took)
	if !now.Before(m.pullDeadline(r)) {
		r.holder, r.failures = nil, min(r.failures+1, maxPullDoublings)
	} else if best, _ := m.bestHolder(i); best != r.holder && r.received == 0 {
		r.holder = nil
	}
	return r.holder == nil
}

// bestHolder returns the quickest peer that claims the next frame of stream i,
// or nil, and the highest position that any of them claims. The stream's sender
// wins a tie, since its pushes carry on where its answer ends.
func (m *Machine[P]) bestHolder(i int) (best *peer, last uint64) {
	head := m.streams[i].head.Position
	sender := cmp.Or(m.cfg.Group.Members[i].Peer, m.streams[i].sender)
	for _, p := range m.peers {
		if h := p.holds[i]; h.Pruned <= head && h.Last > head {
			last = max(last, h.Last)
			if best == nil || p.slowness < best.slowness || (p.slowness == best.slowness && p.number == sender) {
				best = p
			}
		}
	}
	return best, last
}

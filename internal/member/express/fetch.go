package express

import (
	"time"

	"github.com/pawl-bft/pawl/internal/member/express/chain"
	"github.com/pawl-bft/pawl/rbcast"
)

// Pull asks a peer for the blocks from First on.
type Pull struct {
	Peer  int
	First uint64
}

// fetch gets the kept blocks that a member lacks. That is one with a new or a damaged
// folder, as all others have signed them.
//
// Anybody can make up a block that follows the last. So blocks stay in memory until a
// milestone or the run's end proves them, and only one peer is listened to at a time.
type fetch struct {
	// absent is the last number that the disk was searched for in vain.
	absent uint64
	// peer has been asked and has until deadline, or is 0.
	peer     int
	deadline time.Time
	// blocks and bytes count its answer so far.
	blocks, bytes int
	unproved      []*chain.Block
	// turn picks the peer, and grows with each that fails. failures counts those since a
	// block was last proved.
	turn, failures int
}

// patienceDoublings lets a slow link have up to 64 times as long for one answer.
const patienceDoublings = 6

func (f *fetch) giveUp() {
	f.peer, f.unproved, f.turn, f.failures = 0, nil, f.turn+1, f.failures+1
}

// fetchTip returns the block that the next fetched one must follow.
func (m *Machine) fetchTip() chain.Point {
	if unproved := m.run.fetch.unproved; len(unproved) > 0 {
		return unproved[len(unproved)-1].Point
	}
	return m.tip()
}

func (m *Machine) pull(now time.Time, v View, e *Effects) {
	f := &m.run.fetch
	if f.peer != 0 && e.Due(now, f.deadline) {
		f.giveUp()
	}
	if f.peer != 0 || len(m.run.held) > 0 || len(v.Linked) == 0 {
		return
	}
	peer := v.Linked[f.turn%len(v.Linked)]
	patience := 2 * m.cfg.Timeout << min(f.failures/len(v.Linked), patienceDoublings)
	f.peer, f.deadline, f.blocks, f.bytes = peer, now.Add(patience), 0, 0
	e.Pull = &Pull{Peer: peer, First: m.fetchTip().Number + 1}
	e.Wake(f.deadline)
}

func (m *Machine) fetched(from int, b *chain.Block) {
	r, tip := m.run, m.fetchTip()
	f := &r.fetch
	if from != f.peer || b.Number != tip.Number+1 || b.Number > r.end.Number {
		return
	}
	if !b.Follows(r.name, tip) || weigh(b.Payload.Batches()...) > blockWeight {
		f.giveUp()
		return
	}
	f.unproved = append(f.unproved, b)
	sound := true
	switch {
	case b.Number == r.end.Number:
		sound = m.proved(*r.end)
	case m.needsMilestone(b.Number):
		p := b.Milestone
		sound = p != nil && p.Number+m.cfg.Depth >= b.Number && p.Valid(m.epoch.Roster, r.name, m.cfg.Verify) && m.proved(p.Point)
	}
	f.blocks, f.bytes = f.blocks+1, f.bytes+len(b.Payload.Bytes())
	switch {
	case !sound:
		f.giveUp()
	case f.blocks >= rbcast.PullFrames || f.bytes >= rbcast.PullBytes:
		// The peer ends its answer here.
		f.peer = 0
	}
}

// proved holds the fetched blocks up to one that is known to be in the chain. It reports
// false if the peer has sent another.
func (m *Machine) proved(p chain.Point) bool {
	f, tip := &m.run.fetch, m.tip().Number
	if p.Number <= tip {
		return true
	}
	count := p.Number - tip
	if count > uint64(len(f.unproved)) || f.unproved[count-1].Point != p {
		return false
	}
	for _, b := range f.unproved[:count] {
		m.run.hold(b)
	}
	f.unproved, f.failures = f.unproved[count:], 0
	return true
}

package atomicbcast

import (
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// This file holds the reasons to put off a frame. Each ends by itself, so they
// trade a little latency for signatures and never cost progress.

// linger holds batches back while an instance runs, to ride with the vote that
// is about to follow. A frame of their own would cost a signature and keep that
// vote waiting. It returns until when, or the zero time to send them now.
func (m *Machine) linger(now time.Time) time.Time {
	a := &m.author
	if a.waitingSince.IsZero() {
		a.waitingSince, a.waitingIn = now, m.instance
	}
	// Stop waiting after two instances. If the others always decide before this member
	// votes, no vote would ever come for the batches to ride with.
	passedOver := m.instance >= a.waitingIn+2
	due := a.waitingSince.Add(m.cfg.Timeout)
	worthIt := a.queue.weight >= m.worthAFrame() && a.queue.flows(m.headroom())
	if worthIt || passedOver || !now.Before(due) {
		return time.Time{}
	}
	return due
}

// worthAFrame is the weight of batches that is sent without waiting for a vote: 1 MiB
// for every 8 ms that a signature takes, and at least 1 MiB. Many small frames let
// the network, the hashing and the disks work at once, but only a quick wormhole
// can afford them.
func (m *Machine) worthAFrame() int {
	const perMiB = 8 * time.Millisecond
	return int(min(frameWeight, max(1, m.detector.Signing()/perMiB)<<20))
}

// fullFrame is the most weight that one frame takes: from 4 MiB with a quick wormhole
// to 12 MiB with a slow one. A vote waits behind the frame before it, on the disk
// and on every link, so frames grow only where signatures are scarce.
func (m *Machine) fullFrame() int { return min(frameWeight, 4*m.worthAFrame()) }

// gather puts off the next instance after one that served more than 8 sessions. Their
// clients are about to send again, and can then share one instance's signatures. It
// waits 300 µs for each session, at most Timeout/4, or until as many batches are
// queued. It returns until when, or the zero time to go on now.
func (m *Machine) gather(now time.Time) time.Time {
	const few, each = 8, 300 * time.Microsecond
	a := &m.author
	due := a.decided.Add(min(time.Duration(a.crowd)*each, m.cfg.Timeout/4))
	gathered := len(a.queue.batches) >= a.crowd || a.queue.weight >= m.worthAFrame()
	if a.crowd <= few || gathered || !now.Before(due) {
		return time.Time{}
	}
	return due
}

func countSessions(batches []Delivery) int {
	sessions := map[Session]struct{}{}
	for i := range batches {
		sessions[batches[i].Session] = struct{}{}
	}
	return len(sessions)
}

// standBy holds back a first-round vote that a quorum can do without, which spares a
// third of the signatures in a quiet cluster of three. The coordinator and the next
// unsuspected members, n-f in all, vote at once. The others vote only if that has
// not decided within Timeout/16 plus two signatures. It returns until when, or the
// zero time to vote now.
func (m *Machine) standBy(votes []Vote, now time.Time) time.Time {
	if len(votes) != 1 || votes[0].Round != 1 || votes[0].Bottom {
		return time.Time{}
	}
	a, n, before := &m.author, len(m.streams), 0
	for slot := m.current.Coordinator(1); slot != m.self.slot; slot = slot%n + 1 {
		if !m.detector.Suspected(slot) {
			before++
		}
	}
	// With more than 1 MiB unordered, vote at once: the members before this one may be
	// held up by their wormholes and disks.
	if before < consensus.Quorum(n) || m.unordered() > limit.MessageSize {
		return time.Time{}
	}
	if a.standingBy != m.instance {
		a.standingBy, a.stoodBy = m.instance, now
	}
	if due := a.stoodBy.Add(m.cfg.Timeout/16 + 2*m.detector.Signing()); now.Before(due) {
		return due
	}
	return time.Time{}
}

// pace delays a message by how many came before it without a result.
type pace struct {
	step  time.Duration
	id    voteID
	since time.Time
}

// due returns when the message may go, or the zero time if it may now.
func (p *pace) due(id voteID, before int, now time.Time) time.Time {
	if before <= freeVotes {
		return time.Time{}
	}
	if p.id != id {
		p.id, p.since = id, now
	}
	if due := p.since.Add(time.Duration(before-freeVotes) * p.step); now.Before(due) {
		return due
	}
	return time.Time{}
}

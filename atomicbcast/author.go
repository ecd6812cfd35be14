package atomicbcast

import (
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/rbcast"
)

const (
	// frameWeight bounds a frame's batches, and leaves 64 KiB for its votes and motions.
	frameWeight = limit.FrameSize - 64<<10

	// freeVotes is how many frames with votes a member may have unordered before it
	// slows down. Each further one waits bounds.paceStep longer than the last.
	freeVotes = 32
)

// author decides what goes into the own stream, and when.
type author struct {
	queue queue
	// waitingSince and waitingIn are the time and the instance at which linger began
	// to hold the queued batches back.
	waitingSince time.Time
	waitingIn    uint64
	// crowd counts the sessions of the last decision, which was made at decided.
	crowd   int
	decided time.Time
	// others is the weight that the other streams had unordered just before that
	// decision. Busy members are about to send as much again, so headroom leaves
	// room for it before their frames arrive.
	others int
	// standingBy is the instance in which a vote has been held back since stoodBy.
	standingBy uint64
	stoodBy    time.Time
	pace       pace
}

// compose runs the timers, and returns a draft if one is allowed and worth a
// signature. Votes are chosen at the last moment, so none is spent on an instance
// that was decided while the wormhole was busy.
func (m *Machine) compose(now time.Time, mayDraft bool) (*rbcast.Draft[*Payload], time.Time) {
	if m.cfg.Self == 0 || m.halted {
		return nil, time.Time{}
	}
	// Draft only once every own frame has been read back. Until then this member does
	// not know how it has voted, and a second vote in one step would convict it.
	own := m.self.read()
	mayDraft = mayDraft && !own.convicted && own.Head == m.rb.Head(m.cfg.Self)
	// Batches and motions may use workFrames of the frame window. If votes alone have
	// filled that part, one frame of work may still go: no instance runs without work,
	// so nothing else would ever order those votes.
	room := mayDraft && (len(m.self.frames) < m.bounds.workFrames || !hasWork(m.self.frames))

	motions, again := m.agreements.next(now, room)
	queue, space := &m.author.queue, m.headroom()
	batches := room && queue.fits(space)
	running := slices.ContainsFunc(m.streams, func(s *stream) bool { return hasWork(s.frames) })
	// An instance runs only while there is something to order. Its first coordinator
	// need not wait for that: it proposes in the frame that carries its own batches.
	var votes []Vote
	if running || ((batches || len(motions) > 0) && m.current.Coordinator(1) == m.self.slot) {
		var due time.Time
		votes, due = m.nextVotes(now)
		again = earliest(again, due)
	}
	speaks := len(votes)+len(motions) > 0
	if !mayDraft || (!speaks && !batches) {
		return nil, again
	}
	proposes := len(votes) == 2 // Only a coordinator sends a proposal and a vote at once.
	if proposes || !speaks {
		if due := m.gather(now); !due.IsZero() {
			return nil, earliest(again, due)
		}
	}
	if !batches && len(motions) == 0 {
		if due := m.standBy(votes, now); !due.IsZero() {
			return nil, earliest(again, due)
		}
	}
	if running && !speaks {
		if due := m.linger(now); !due.IsZero() {
			return nil, earliest(again, due)
		}
	}
	m.author.waitingSince = time.Time{}
	var carried []*Batch
	if batches {
		carried = queue.take(space, m.fullFrame())
	}
	draft := m.rb.Draft(NewPayload(votes, motions, carried))
	return &draft, again
}

// headroom is the weight of batches that the own stream may still take.
//
// Senders share one window (48 MiB) of unordered batches, because a new batch waits
// behind all that is unordered in any stream. Each may always use 1/n of it, plus
// the reserve, so a liar that keeps its own stream full cannot shut the others out.
func (m *Machine) headroom() int {
	share := max(m.bounds.Weight/len(m.streams), m.bounds.minShare)
	others := max(m.unordered()-m.self.weight, m.author.others)
	return min(m.bounds.Weight, max(m.bounds.Weight-others, share+m.bounds.reserve)) - m.self.weight
}

// unordered is the weight of the batches that have been read and wait for a cut.
func (m *Machine) unordered() (weight int) {
	for _, s := range m.streams {
		weight += s.weight
	}
	return weight
}

// nextVotes asks the current instance what to broadcast: the PHASE1 of line 5 of
// Algorithm 2, the PHASE2 of line 8, or both.
//
// Unordered votes pile up when nobody hears this member, or when a liar keeps
// failing rounds during a partition. If they filled the frame window, nobody would
// read this stream any further. So each vote after the first 32 waits 50 ms longer
// than the last, which makes the window last for months.
func (m *Machine) nextVotes(now time.Time) ([]Vote, time.Time) {
	// A member that has lost data can get its own later votes back before the
	// frames that decide this instance. A vote now would convict it.
	if m.self.read().said.instance > m.instance {
		return nil, time.Time{}
	}
	say, again := m.current.Next(now)
	if len(say) == 0 {
		return nil, again
	}
	unordered := 0
	for i := range m.self.frames {
		unordered += min(1, len(m.self.frames[i].votes))
	}
	if due := m.author.pace.due(voteID{m.instance, say[0].Step}, unordered, now); !due.IsZero() {
		return nil, due
	}
	votes := make([]Vote, len(say))
	for i, msg := range say {
		votes[i] = Vote{Instance: m.instance, Message: msg}
	}
	return votes, time.Time{}
}

package atomicbcast

import (
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/rbcast"
)

const (
	// frameWeight leaves room in a frame for its votes and motions.
	frameWeight = limit.FrameSize - 64<<10

	// freeVotes is how many unordered vote frames a member sends unhindered.
	// Each further one waits bounds.paceStep longer than the last.
	freeVotes = 32
)

// author decides what goes into the own stream, and when.
type author struct {
	queue queue
	// waitingSince and waitingIn say when the queue last stopped being empty.
	waitingSince time.Time
	waitingIn    uint64
	// crowd counts the sessions of the last decision, which was made at decided.
	crowd   int
	decided time.Time
	// others is what the other streams had unordered just before that decision.
	// They are about to send as much again, and this member has yet to see it.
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
	// Until all own frames are read, we do not know what we have said.
	own := m.self.read()
	mayDraft = mayDraft && !own.convicted && own.Head == m.rb.Head(m.cfg.Self)
	// Votes alone start no instance, so they must not keep all work out.
	room := mayDraft && (len(m.self.frames) < m.bounds.workFrames || !hasWork(m.self.frames))

	motions, again := m.agreements.next(now, room)
	queue, space := &m.author.queue, m.headroom()
	batches := room && queue.fits(space)
	running := slices.ContainsFunc(m.streams, func(s *stream) bool { return hasWork(s.frames) })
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
	if proposes := len(votes) == 2; proposes || !speaks {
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
	var carried []*Batch
	m.author.waitingSince = (time.Time{})
	if batches {
		carried = queue.take(space, m.fullFrame())
	}
	draft := m.rb.Draft(NewPayload(votes, motions, carried))
	return &draft, again
}

// headroom is the weight that the own stream may still take. Members share one
// window while several are busy, since all that is unordered stands before a new
// batch. A liar's full stream leaves this member its nth.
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

// nextVotes asks the current instance what to say.
//
// Unordered votes pile up when nobody hears this member, or when a liar keeps
// failing rounds during a partition. The pace keeps them inside the frame window
// for months, and so keeps this stream readable.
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

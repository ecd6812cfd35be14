package signing

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/member/epoch"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// ErrRolledBack reports a wormhole that stands before frames it has certified.
var ErrRolledBack = errors.New("the wormhole was rolled back")

// rollbackSearch bounds how many own frames are searched for a journal's value.
const rollbackSearch = 1 << 12

// View is what the machine needs to know of the member at one step.
type View struct {
	// Seated is set if the member has a stream. If not, the rest means nothing.
	Seated bool
	// Head is the end of the own stream as far as it has been read, and Stored the
	// last position in the store. Head is behind Stored during replay, and when a
	// stored frame is damaged.
	Head   rbcast.Head
	Stored uint64
	// QuorumHeard is set once the peers that have reported make a quorum with this
	// member, or the admins have waived the absent ones.
	QuorumHeard bool
	// MoreToCome is set while a linked peer has yet to report, or claims to hold an
	// own frame beyond Head.
	MoreToCome bool
	// Halted is set while the member must not vote, because of a restart.
	Halted bool

	Stream Stream
}

// Stream reads the own stream from the store. It is needed only when the wormhole
// is not where it should be, and once after a start.
type Stream interface {
	// Origin returns where the stream begins, and whether this member had a say in
	// that. It had none if a restart went ahead while it was waived.
	Origin() (origin wormhole.Mark, own bool)
	// Drafts returns the stored drafts that could follow Head, oldest first.
	Drafts() []Draft
	// MarkBefore returns the mark that a stored frame follows.
	MarkBefore(position uint64) (wormhole.Mark, bool)
}

// comparison is how far the wormhole has been compared with the own stream.
type comparison struct {
	// peersHeard is set, for good, once peers have had time to return frames that
	// this member signed and lost.
	peersHeard bool
	// head is the stream's end, which has not moved since then.
	head  rbcast.Head
	since time.Time
	// searched is set once the store has been searched for the wormhole's mark.
	searched bool
	gap      bool
}

// Reread reports that the own stream is being read again from the last cut, or has
// been replaced by a new one. The comparison starts afresh.
func (m *Machine) Reread(now time.Time) { m.gap, m.searched, m.since = false, false, now }

// reconcile compares the wormhole with the own stream. The wormhole stands
//
//   - at the stream's end: the member goes on, once its peers have shown no later frame;
//   - one stored draft further: that draft is certified again;
//   - further still: the member waits for its peers to return the frames in between;
//   - where no frame leads: that is a gap;
//   - before the stream's end: it was rolled back, and the member stops.
func (m *Machine) reconcile(now time.Time, v View, e *Effects) {
	if v.Head != m.head || m.since.IsZero() {
		m.head, m.since, m.searched = v.Head, now, false
	}
	atEnd, unread := *m.mark == v.Head.Mark, v.Head.Position < v.Stored
	if atEnd && m.peersHeard {
		m.gap = false
		return
	}
	if !m.searched && v.Head.Position == v.Stored {
		m.searched = true
		if !atEnd && (m.resume(v, e) || m.rolledBack(v, e)) {
			return
		}
	}

	// An old folder lacks own frames that peers hold. Waiting for them also keeps a
	// host whose folder and TPM were restored together from forking its stream.
	if !v.QuorumHeard {
		m.since = now
		return
	}
	// A liar may claim frames that it never sends, and a damaged own frame may be
	// on no other disk. So the wait ends when the stream has stood still for long.
	if (v.MoreToCome || unread) && !e.Due(now, m.since.Add(step.StuckTimeouts*m.timeout)) {
		return
	}
	if !m.peersHeard && atEnd && !unread && !v.Halted {
		m.resume(v, e)
	}
	m.peersHeard = true
	m.setGap(!atEnd && (m.searched || unread), e)
}

func (m *Machine) setGap(gap bool, e *Effects) {
	if gap == m.gap {
		return
	}
	m.gap, e.GapChanged = gap, true
	switch {
	case gap && epoch.Journaled(*m.mark):
		e.Note(step.Alarm, "%s; it has stopped signing", m.GapCause())
	case gap:
		e.Note(step.Warning, "%s; it needs a new stream", m.GapCause())
	}
}

// resume has the draft that the journal has recorded certified again. If it has
// recorded none, the newest draft is taken up all the same. A checkpoint may rest on
// that draft's vote, and if a virtual TPM has lost its last write, no other member
// may be left with the frame that would show the rollback.
func (m *Machine) resume(v View, e *Effects) bool {
	mark := *m.mark
	if !epoch.Journaled(mark) {
		return false
	}
	for _, d := range slices.Backward(v.Stream.Drafts()) {
		if d.After == mark || d.After.Journal.Extend(d.Digest) == mark.Journal {
			e.Resume = &d
			return true
		}
	}
	return false
}

// rolledBack stops the member if its wormhole stands at an earlier own frame. It
// would sign a second story from there.
func (m *Machine) rolledBack(v View, e *Effects) bool {
	if !standsBefore(*m.mark, v) {
		return false
	}
	e.Err = fmt.Errorf("%w: it stands at %v, before frames that it has certified. Put back its newest state; "+
		"if that is lost, enrol a new wormhole and run `pawl member replace %d`", ErrRolledBack, *m.mark, m.member)
	return true
}

func standsBefore(mark wormhole.Mark, v View) bool {
	origin, own := v.Stream.Origin()
	if !epoch.Journaled(mark) {
		// An origin that others chose says nothing about this counter: a liar may have
		// put it far ahead. Such a stream just has a gap.
		return mark.ID < v.Head.Mark.ID && (own || v.Head.Position > 0)
	}
	if v.Head.Position > 0 && mark == origin {
		return true
	}
	// Journal values have no order, so the only way is to look for this one.
	for p := v.Head.Position; p > 0 && v.Head.Position-p < rollbackSearch; p-- {
		before, ok := v.Stream.MarkBefore(p)
		if !ok || before == mark {
			return ok
		}
	}
	return false
}

// GapCause tells the operator of a member in the state Gap what is wrong. What mends
// that depends on the other members.
func (m *Machine) GapCause() string {
	if !epoch.Journaled(m.Mark()) {
		return "its wormhole's counter has moved past its last frame, as after a crash"
	}
	return "its wormhole's journal is not at its last frame, and no linked member has supplied the rest"
}

// Package doubt decides whether a member's data folder can be its newest.
//
// A restart after a blackout rests on each member's word that it has decided nothing
// further. On a folder that is new, or an old copy, that word is worthless: if all
// members gave it, the cluster would give out its indexes a second time. The one
// witness that a wrong folder does not take with it is the wormhole. So a member
// compares the two, and doubts its folder unless a crash or a power cut explains the
// difference. docs/restart.md says what a member in doubt may do.
package doubt

import (
	"math"
	"math/bits"

	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/wormhole"
)

// Cause says why a folder is in doubt.
type Cause int

const (
	// None is the cause of a folder that is not in doubt.
	None Cause = iota
	// New is a folder that was empty at some start after the member's first.
	New
	// Old is a folder that lacks something which the wormhole has certified.
	Old
)

// Trace is what a folder knows of a counter: its value after the last own frame, and
// whether a draft was stored for the next.
type Trace struct {
	Counter uint64
	Drafted bool
}

// AnyJump stands for a jump that is not known. A TPM's is some number of low bits.
const AnyJump = math.MaxUint64

// Explains reports whether a counter can have got from the trace to a value without
// the folder's knowledge. A crash can spend one id, on a draft that was stored first.
// A power cut sets the bits of jump, and a second one changes nothing more.
func (t Trace) Explains(counter, jump uint64) bool {
	reaches := func(from uint64) bool {
		if jump == AnyJump {
			return counter == from|(1<<bits.Len64(counter^from)-1)
		}
		return counter == from || counter == from|jump
	}
	return reaches(t.Counter) || reaches(t.highest())
}

func (t Trace) highest() uint64 {
	if t.Drafted {
		return t.Counter + 1
	}
	return t.Counter
}

// View is what the machine needs to know of the member at one step.
type View struct {
	// Seated is set if the member has a stream, and Journaled if that has a journal.
	Seated, Journaled bool
	// Mark is where the wormhole stands, or nil if that is not known.
	Mark *wormhole.Mark
	// End is the counter value at the end of the own stream, as far as it is stored.
	// Begun is set if that stream has a frame.
	End   uint64
	Begun bool
	// AtEnd is set if the wormhole stands at that end, or is certifying the next frame,
	// and Drafting in the second case. Gap is set if the stream cannot go on.
	AtEnd, Drafting, Gap bool
	// Mending is set while damage keeps the member from reading all its folder.
	Mending bool
	// Excused is set if a peer has signed a restart under a waiver for this member.
	Excused bool

	// Quorum counts the members that it takes to order.
	Quorum int
	Member Member
}

// Member answers the questions that arise only after a start.
type Member interface {
	// Drafted reports whether a draft is stored beyond the end of the own stream.
	Drafted() bool
	// Jump returns the bits that a power cut sets in the wormhole's counter.
	Jump() uint64
	// Linked reports whether any peer is linked.
	Linked() bool
	// Reports returns the latest report of each linked member of the roster.
	Reports() []*wire.Report
	// Decided returns the last decided instance, and Durable the last that is synced.
	Decided() uint64
	Durable() uint64
}

// Effects is what one input wants done.
type Effects struct {
	step.Out
	// Save asks for Stored to be made durable, before any other effect of the step.
	Save bool
	// Announce asks for a new report to all peers.
	Announce bool
}

// Machine is one member's judgement of its folder. It is deterministic, and not safe
// for concurrent use.
type Machine struct {
	stored Stored
	// trace is what the wormhole is compared with, if traced is set.
	trace  Trace
	traced bool
	// checked is set once the wormhole has been compared with the folder. adrift is
	// set while it is not known to stand at the end of the own stream.
	checked, adrift bool
	// backed is set, for good, once a quorum has had folders fit to sign from.
	backed  bool
	excused bool
	// level is the instance at which a member in doubt had caught up, or nil.
	level *uint64
}

// NewMachine returns the machine of a member that has just started.
func NewMachine(stored Stored) *Machine {
	return &Machine{stored: stored, trace: stored.Trace, traced: stored.Pinned, adrift: true}
}

// Stored returns what Effects.Save is to save.
func (m *Machine) Stored() Stored { return m.stored }

// Cause returns why the folder is in doubt, or None.
func (m *Machine) Cause() Cause { return m.stored.Cause }

// Trusted reports that the folder has been compared with the wormhole, and is not in
// doubt. Only then may the member latch or sign a restart.
func (m *Machine) Trusted() bool { return m.checked && m.stored.Cause == None }

// Doubted reports that the folder is in doubt, and that this keeps the member out of
// the restart at hand.
func (m *Machine) Doubted() bool { return m.stored.Cause != None && !m.excused }

// Incomplete reports that the folder is in doubt, and still lacks frames that the
// wormhole may have certified.
func (m *Machine) Incomplete() bool { return m.adrift && m.stored.Cause != None }

// MayDraft reports whether the member may use its wormhole.
//
// A member that has signed nothing since a copy was made cannot tell the copy from its
// real folder. If it signed there, the real folder would be out of date when it came
// back. The others can tell, since every decision has a quorum of voters. So after a
// start it waits until a quorum, which it needs for ordering anyway, sees nothing wrong.
func (m *Machine) MayDraft() bool { return m.backed }

// Step judges the folder. Call it before any frame from a peer is stored, and again
// before the member takes part in a restart.
func (m *Machine) Step(v View) (e Effects) {
	before := *m
	switch {
	case !v.Seated:
	case v.Journaled:
		m.judgeJournal(v)
	default:
		m.judgeCounter(v)
	}
	m.adrift, m.excused = !v.AtEnd, v.Excused
	if !m.backed || m.stored.Cause != None {
		m.consult(v, &e)
	}
	e.Save = m.stored != before.stored
	e.Announce = e.Save || m.checked != before.checked || m.adrift != before.adrift || m.Doubted() != before.Doubted()
	return e
}

// judgeJournal has it easy: a journal survives a power cut, so nothing explains a gap.
func (m *Machine) judgeJournal(v View) {
	m.traced, m.checked = false, m.checked || v.AtEnd || v.Gap
	if m.stored.Pinned {
		m.stored = Stored{}
	}
	if v.Gap && m.stored.Cause == None {
		m.stored = Stored{Cause: Old}
	}
}

func (m *Machine) judgeCounter(v View) {
	if !m.traced {
		// Damage can hide the end of the own stream. Then only a match says anything.
		m.trace = Trace{Counter: v.End, Drafted: v.Member.Drafted()}
		m.traced = !v.Mending || (v.Mark != nil && m.trace.Explains(v.Mark.ID, v.Member.Jump()))
	}
	if m.stored.Cause == None && m.traced {
		// An own frame that peers return proves the folder old, wherever the counter is.
		forgotten := v.Begun && v.End > m.trace.highest()
		if forgotten || (v.Mark != nil && !m.trace.Explains(v.Mark.ID, v.Member.Jump())) {
			m.stored = Stored{Cause: Old}
		}
	}
	m.checked = m.checked || (m.traced && v.Mark != nil)

	switch {
	case v.AtEnd:
		m.trace = Trace{Counter: v.End, Drafted: v.Drafting}
		m.stored = Stored{Cause: m.stored.Cause}
	case m.stored.Cause == None && m.traced && v.Member.Linked():
		// Peers can now move the end of the own stream, with frames or with a new origin.
		m.Pin()
	}
}

// Pin makes the next start judge by what the folder knows of itself now, wherever the own
// stream ends by then. Call it before a snapshot replaces the stored frames.
func (m *Machine) Pin() Effects {
	if m.stored.Cause != None || !m.traced {
		return Effects{}
	}
	m.stored = Stored{Pinned: true, Trace: m.trace}
	return Effects{Save: true}
}

// consult looks at the peers' folders, and ends a doubt once the member has caught up:
// it holds all that it ever signed, and has decided as far as a quorum that can order.
// In a blackout there is no such quorum, so the doubt stays.
func (m *Machine) consult(v View, e *Effects) {
	if !v.AtEnd {
		m.level = nil
		return
	}
	fit, level := 1, 1
	for _, report := range v.Member.Reports() {
		f := report.GetFolder()
		if !f.GetUnchecked() && !Incomplete(report) {
			fit++
		}
		if !f.GetAdrift() && !HasGap(report) && report.GetDecided() <= v.Member.Decided() {
			level++
		}
	}
	m.backed = m.backed || fit >= v.Quorum
	if m.stored.Cause != None && m.level == nil && level >= v.Quorum {
		m.level = new(v.Member.Decided())
	}
	// A power cut must not take back what ended the doubt.
	if m.level == nil || v.Member.Durable() < *m.level {
		return
	}
	if m.stored.Cause == Old || *m.level > 0 {
		e.Note(step.Info, "it has caught up, and its data folder is no longer in doubt")
	}
	m.stored, m.level = Stored{}, nil
}

// Lift ends the doubt of a member that has signed a restart which the admins had let
// go ahead without it. The folder then knows all of the log that counts.
func (m *Machine) Lift(mark wormhole.Mark) Effects {
	if m.stored.Cause == None {
		return Effects{}
	}
	m.trace, m.traced, m.level = Trace{Counter: mark.ID}, true, nil
	m.stored = Stored{Pinned: true, Trace: m.trace}
	return Effects{Save: true, Announce: true}
}

// Report returns the member's part in its reports, or nil if it has nothing to say.
func (m *Machine) Report() *wire.Folder {
	if m.Trusted() && !m.adrift {
		return nil
	}
	return &wire.Folder{Unchecked: !m.checked, Doubted: m.Doubted(), Adrift: m.adrift}
}

// Incomplete is Machine.Incomplete for a peer, by its report.
func Incomplete(report *wire.Report) bool {
	return report.GetFolder().GetDoubted() && report.GetFolder().GetAdrift()
}

// HasGap reports whether a peer asks for a new stream. The first release says no more
// of its folder than that.
func HasGap(report *wire.Report) bool {
	return report.GetBlackout() != nil && report.GetBlackout().Gap != nil
}

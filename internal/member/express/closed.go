package express

import (
	"errors"
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/express/chain"
	"github.com/pawl-bft/pawl/internal/member/step"
)

// This file is a member's part in a run that it has closed: it signs and locks nothing
// more, and waits to learn where the run ends.

// ErrUndone reports a run that has ended without a block that this member has delivered.
var ErrUndone = errors.New("an express run has ended without blocks that this member has delivered")

func (m *Machine) stepClosed(now time.Time, v View, e *Effects) {
	r := m.run
	if !r.told && r.joined {
		m.lastClosed = r.closed
		e.Note(step.Info, "the express run is closed: %s", r.closed.Explain())
	}
	e.Announce, r.told = !r.told, true
	m.countLocks()
	if r.end == nil && !v.Halted {
		m.adoptProofs(e)
	}
	r.store(now, e)
	m.reread(v)
	if r.end == nil {
		return
	}
	last, held := m.pointAt(r.end.Number)
	if head := m.history.head; head.Number >= r.end.Number {
		last, held = head, true
	}
	switch {
	case !held:
		m.pull(now, v, e)
	case last != *r.end && !r.restarts:
		e.Err = fmt.Errorf("%w. More than f members are faulty, or have lost their data folders: "+
			"keep this folder as evidence, and start the member with an empty one", ErrUndone)
	}
}

// reread takes up stored blocks, after a start.
//
// A stored block that follows in the chain is the right one, if its number is kept. This
// member stores only what it is about to sign, or what a proof covers, and it signs one
// block for each number. So no other block of that number can have a proof.
func (m *Machine) reread(v View) {
	r := m.run
	for tip := m.tip(); tip.Number < m.target() && len(r.held) == 0 && tip.Number >= r.fetch.absent; tip = m.tip() {
		b := v.Source.Block(tip.Number + 1)
		if b == nil || !b.Follows(r.name, tip) {
			r.fetch.absent = tip.Number + 1
			return
		}
		r.held, r.fetch.unproved = append(r.held, heldBlock{Block: b}), nil
	}
}

// Report returns the highest proof for the member's reports, once it has closed, or nil.
func (m *Machine) Report() []byte {
	if m.run == nil || m.run.closed == None || m.proof().Number == 0 {
		return nil
	}
	return chain.Remark{Kind: chain.Attestation, Run: m.run.name, Proof: m.proof()}.Bytes()
}

// Reported takes what Report returned on a peer.
func (m *Machine) Reported(from int, report []byte) {
	if m.run == nil || len(report) == 0 {
		return
	}
	remark, ok := chain.ParseRemark(report)
	if place := placeOf(m.epoch.Roster, from); ok && place >= 0 && remark.Run == m.run.name {
		m.run.voices[place].claim = remark.Proof
	}
}

// adoptProofs takes up higher proofs than the own. In a blackout, that brings all members
// to name the same end. It stops at a latch, as deciding does.
func (m *Machine) adoptProofs(e *Effects) {
	r := m.run
	if m.memo.run.After > r.name.After {
		return // Damage has stopped the replay short of the run that the memo is about.
	}
	for i := range r.voices {
		v := &r.voices[i]
		if v.lied || v.claim.Number <= max(m.proof().Number, r.base.Number) {
			continue
		}
		v.lied = !v.claim.Valid(m.epoch.Roster, r.name, m.cfg.Verify)
		if !v.lied {
			m.keep(v.claim)
			e.Announce = true
		}
	}
}

// Standing is where a member would have a restart end the run. To the restart, a higher
// proof is what a further decision is otherwise.
type Standing struct {
	// Instance is that of the highest proof, and Durable that of the highest on disk, or 0.
	Instance, Durable uint64
	// Log is the log as the run opened. A proof is no ground for delivery, so the member
	// cannot know the log at Instance.
	Log ledger.Checkpoint
	End roster.RunEnd
	// Abstaining lists the members whose streams can no longer bring a closing.
	Abstaining []int
	// AtRest is set if the member has closed, has synced its proof, and knows of no end.
	AtRest bool
}

// Standing reports false between runs.
func (m *Machine) Standing() (Standing, bool) {
	r := m.run
	if r == nil {
		return Standing{}, false
	}
	end := m.history.head
	if m.proof().Number > end.Number {
		end = m.proof().Point
	}
	s := Standing{
		Instance: r.instanceOf(end.Number), Log: m.history.open.log, End: roster.RunEnd{After: r.name.After, Hash: end.Hash},
		AtRest: m.State() == Closed && r.durable.proof == r.written.proof,
	}
	if r.durable.proof > 0 {
		s.Durable = r.instanceOf(r.durable.proof)
	}
	for _, l := range m.remarks.lanes {
		if l.closing != nil && l.closing.Kind == chain.Abstention {
			s.Abstaining = append(s.Abstaining, l.member)
		}
	}
	return s, true
}

// Restart takes the completed restart of this epoch, before each step. If it ends this
// run, the member delivers up to the block that it names, and ignores any cut that would
// end the run.
//
// It returns the log that the restart must name if the member is to obey it now.
func (m *Machine) Restart(record roster.Restart, log ledger.Checkpoint) ledger.Checkpoint {
	r := m.run
	if r == nil || record.Run.After != r.name.After || record.Instance < r.name.After {
		return log
	}
	end := chain.Point{Number: r.base.Number + record.Instance - r.name.After, Hash: record.Run.Hash}
	if !r.restarts {
		r.close(Blackout)
		r.end, r.restarts, r.fetch.unproved = &end, true, nil
	}
	if m.history.head != end {
		return log
	}
	return m.history.open.log
}

// Restarted reports that the member has obeyed the restart.
func (m *Machine) Restarted() {
	if m.run != nil {
		m.leave()
	}
}

package restart

import (
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/step"
)

// review looks again at a latch that this member has not signed.
//
// Letting go of it is always safe. But a peer may have signed on the strength of it,
// and would be stuck for good if this member went on to decide. So the member lets go
// only when it knows that no correct member that is still needed has signed, or will.
func (m *Machine) review(v View, e *Effects) {
	latch, waiver := *m.latch(v), m.Waiver(v)
	if m.overtaken(v, &latch.Restart) {
		m.release(e)
		return
	}
	if waiver == nil || waives(waiver, m.cfg.Member) {
		return
	}
	// Under a waiver the remaining members are trusted. One that holds this waiver has
	// stopped counting latches from before it. One that has decided further will never
	// latch this restart, so nobody can sign it.
	outdated := m.State(v) == Reviewing
	dead, known := outdated, true
	for _, p := range m.remaining(v) {
		switch {
		case p.signed(v.Epoch, &latch.Restart):
			if outdated {
				latch.Waiver = waiver
				m.stored.Latch, e.Save = &latch, true
			}
			return
		case p.beyond(&latch.Restart):
			dead = true
		case p.epoch != v.Epoch || !p.holds(waiver) || p.doubted:
			known = false
		}
	}
	if dead && known {
		m.release(e)
	}
}

// overtaken reports proof that a correct member has decided beyond a restart: f+1
// members have signed a larger checkpoint, or say that they have decided further.
func (m *Machine) overtaken(v View, r *roster.Restart) bool {
	witnesses := 0
	for _, member := range v.Roster.Members {
		if m.peers[member.Number].beyond(r) {
			witnesses++
		}
	}
	return v.Proven > r.Checkpoint.Size || witnesses >= v.Roster.Vouchers()
}

func (m *Machine) release(e *Effects) {
	m.stored.Latch, e.Save = nil, true
	e.Note(step.Info, "it has let go of a restart that no remaining member has signed")
}

// signedWithout is a restart that a peer has signed under a waiver for this member.
// Should the admins now waive another in its place, this member must finish that
// restart. So it decides nothing beyond it, even after losing the link to the signer.
type signedWithout struct {
	signer  int
	restart *roster.Restart
	waiver  *roster.Change
}

// signedWithout returns nil if there is no such restart, or if it no longer binds.
func (m *Machine) signedWithout(v View) *signedWithout {
	w := m.without
	if w == nil || w.restart.Epoch != v.Epoch || waives(m.Waiver(v), w.signer) || v.Proven > w.restart.Checkpoint.Size {
		return nil
	}
	// A log does not shrink, so this names none that a correct member had.
	if w.restart.Instance <= v.Decided && w.restart.Checkpoint.Size > v.Log.Checkpoint().Size {
		return nil
	}
	return w
}

// LeftOutAdvice is for a member that the others cannot take along.
const LeftOutAdvice = "keep its data folder for the entries that only it has, and start it with an empty one"

// LeftOut reports that the member was waived, and has since come to stand where the
// others cannot follow. Only a fresh data folder gets it out.
func (m *Machine) LeftOut(v View) bool {
	latch, signed := m.latch(v), m.State(v) == Signed
	if w := m.signedWithout(v); w != nil {
		rival := signed && !sameRestart(&latch.Restart, w.restart) && compareWaivers(refOf(w.waiver), refOf(latch.Waiver)) >= 0
		if rival || v.Decided > w.restart.Instance {
			return true
		}
	}
	if !signed {
		return m.passedBy(v)
	}
	// It signed, was waived, and the others let go of their latches and went on. As in
	// review, that takes the word of f+1, or under a waiver that of one.
	witnesses := 0
	for member, p := range m.remaining(v) {
		if p.beyond(&latch.Restart) && !p.restarted(&latch.Restart) && !waives(latch.Waiver, member) {
			witnesses++
		}
	}
	return witnesses >= v.Roster.Vouchers() || (witnesses > 0 && m.Waiver(v) != nil)
}

// passedBy reports that the member's last decision began an epoch, and that a peer has
// signed a restart without this member which abandons that decision. The peer can never
// follow, and this member can no longer take a waiver for the peer's epoch.
func (m *Machine) passedBy(v View) bool {
	for member, p := range m.remaining(v) {
		if !p.signedBehindUs || p.restart.Epoch+1 != v.Epoch || p.restart.Instance+1 != v.Decided {
			continue
		}
		// It is the signer that is left out if it was waived in turn, or if f+1 have gone on.
		last, size := m.stored.Waiver, p.restart.Checkpoint.Size
		signerWaived := waives(last, member) && last.Epoch == p.restart.Epoch
		if !signerWaived && v.Proven <= size && size < v.Log.Checkpoint().Size {
			return true
		}
	}
	return false
}

// ErrLeftOut reports a member whose log has gone beyond a completed restart.
var ErrLeftOut = errors.New("the cluster restarted without this member")

// Fits returns nil if a member can obey a completed restart where its log stands.
func Fits(r roster.Restart, decided uint64, log ledger.Checkpoint) error {
	if r.Instance != decided || r.Checkpoint != log {
		return fmt.Errorf("%w at index %d, and this member has gone on to %d: %s", ErrLeftOut, r.Checkpoint.Size, log.Size, LeftOutAdvice)
	}
	return nil
}

package restart

import "github.com/pawl-bft/pawl/internal/cluster/roster"

// mayHelp reports whether the member may propose, latch or sign a restart.
//
// Its signature says that it has decided nothing further, and a member that doubts its
// folder cannot know that. It keeps out, so the restart waits for its real folder or
// for a waiver. The exception is a restart that the admins have already let go ahead
// without it, to which its signature adds no risk. A member that was left out, and has
// emptied its folder as told, may be needed to finish just that one.
func (m *Machine) mayHelp(v View, r *roster.Restart) bool {
	return !v.Doubted || (r != nil && sameRestart(r, m.excuse(v)))
}

// standsByLatch reports whether the member has a latch that it may show and sign. One in
// an old folder may have been released since, and a peer that signed on the strength of
// it would be stuck. A signature holds for good, whichever folder it is found in.
func (m *Machine) standsByLatch(v View) bool {
	latch := m.latch(v)
	return latch != nil && (m.State(v) == Signed || m.mayHelp(v, &latch.Restart))
}

// excuse returns a sound restart that a remaining peer has signed under a waiver for
// this member, which a later waiver has replaced. Otherwise it returns nil.
func (m *Machine) excuse(v View) *roster.Restart {
	if waiver := m.Waiver(v); waiver == nil || waives(waiver, m.cfg.Member) || !v.AtRest {
		return nil
	}
	for _, p := range m.remaining(v) {
		if p.signedWithoutUs && m.sound(v, p) {
			return p.restart
		}
	}
	return nil
}

// SignedWithout reports that a peer has signed a restart of this epoch under a waiver
// for this member, and may need it to finish that.
func (m *Machine) SignedWithout(v View) bool { return m.signedWithout(v) != nil }

package restart

import (
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/wormhole"
)

// Gaps lists the new streams that the members who are not waived ask for.
func (m *Machine) Gaps(v View) []roster.NewStream {
	var gaps []roster.NewStream
	for _, member := range v.Roster.Members {
		counter, gap := v.Counter, v.Gap
		if member.Number != m.cfg.Member {
			p := m.peers[member.Number]
			counter, gap = p.counter, p.gap && p.epoch == v.Epoch
		}
		origin := wormhole.Mark{ID: counter}
		if gap && !waives(m.Waiver(v), member.Number) && v.Log.MayStartAlone(member.Number, origin) {
			gaps = append(gaps, roster.NewStream{Member: member.Number, Origin: origin})
		}
	}
	return gaps
}

// inBlackout reports whether the member should work towards a restart.
func (m *Machine) inBlackout(v View) bool {
	if m.stopsOrdering(v, len(m.Gaps(v))) {
		return true
	}
	// A gap can close after a member has latched, when a liar returns a frame that
	// it kept. Under a waiver the remaining members are trusted, so one that has
	// latched is followed all the same. Without one, that would let any liar stop a
	// healthy cluster.
	return m.Waiver(v) != nil && m.committedTo(v) != nil
}

// stopsOrdering reports whether that many gaps, with the waived, leave no quorum.
func (m *Machine) stopsOrdering(v View, gaps int) bool {
	return gaps > 0 && gaps+absent(m.Waiver(v)) > consensus.Faults(len(v.Roster.Members))
}

// propose follows a peer that has latched, or else draws up a restart from the gaps.
func (m *Machine) propose(v View) *roster.Restart {
	if restart := m.committedTo(v); restart != nil {
		return restart
	}
	return &roster.Restart{Epoch: v.Epoch, Instance: v.Decided, Checkpoint: v.Log.Checkpoint(), Streams: m.Gaps(v)}
}

// committedTo returns a restart that a remaining peer has latched and this member
// could sign, or nil. A signed one goes first, as its signer can follow no other.
func (m *Machine) committedTo(v View) (restart *roster.Restart) {
	for _, p := range m.remaining(v) {
		if p.epoch != v.Epoch || !p.committed(m.Waiver(v)) || !m.sound(v, p) {
			continue
		}
		if p.signature != nil {
			return p.restart
		}
		if restart == nil {
			restart = p.restart
		}
	}
	return restart
}

// sound checks a restart that a peer has drawn up.
func (m *Machine) sound(v View, p peer) bool {
	r := p.restart
	// This is what makes a signature mean that the signer has decided no further.
	if r.Epoch != v.Epoch || r.Instance != v.Decided || r.Checkpoint != v.Log.Checkpoint() {
		return false
	}
	// A restart that was signed under an earlier waiver must be finished as it stands.
	// It may name members that are waived now, and too few gaps for this waiver.
	waiver := m.Waiver(v)
	earlier := waiver != nil && p.signature != nil && (waiver.Serial() > firstSerial || p.signedWithoutUs)
	last := 0
	for _, s := range r.Streams {
		switch {
		case s.Member <= last, !v.Log.MayStartAlone(s.Member, s.Origin):
			return false
		case s.Member == m.cfg.Member && !m.ownOrigin(v, s.Origin.ID):
			return false
		case waives(waiver, s.Member) && !earlier:
			// Each signer answers for its own origin, and a waived member signs nothing.
			return false
		}
		last = s.Member
	}
	// With more gaps than liars, the restart closes a real one.
	return earlier || m.stopsOrdering(v, len(r.Streams))
}

// ownOrigin reports whether this member can answer for a new stream from that counter
// value. It may be one from before a second power cut, but never one still to come.
func (m *Machine) ownOrigin(v View, origin uint64) bool {
	if origin > v.Counter {
		return false
	}
	// A counter lies below the stream's end only where others chose that stream's origin.
	return m.Waiver(v) != nil || (v.Gap && (origin > v.Head || v.Counter < v.Head))
}

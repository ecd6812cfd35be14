package logsim

import (
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// stall is a way in which liars use their streams against a restart.
type stall int

const (
	noStall stall = iota
	// roundAhead votes ⊥ one round ahead of the correct members, so that they always
	// have a vote to cast.
	roundAhead
	// trickle gives one member a new frame again and again, so that the others have
	// always stored less of the stream.
	trickle
	// convictLater gives one member a frame that convicts the liar in the next epoch,
	// and a frame after it. The others then never store that second frame.
	convictLater
	// hideUntilLatched keeps back a vote that would decide an instance, and shows it
	// to each member that has latched a restart.
	hideUntilLatched
	// hideForNewcomer keeps that vote back until the instance is abandoned, and then
	// shows it to a new member, along with the log that leads up to it.
	hideForNewcomer
)

// hasGap reports whether a correct member has told the liar of a gap.
func (l *liar) hasGap(h *host) bool {
	b := l.heard[h.party].GetBlackout()
	return b != nil && b.Gap != nil
}

// stallRestart acts while some correct member has a gap.
func (l *liar) stallRestart() {
	audience := l.audience()
	if l.plot.stall == hideForNewcomer {
		l.briefNewcomers(audience)
	}
	if !slices.ContainsFunc(audience, l.hasGap) {
		return
	}
	target := audience[len(audience)-1]
	switch l.plot.stall {
	case roundAhead:
		for _, h := range audience {
			l.voteAhead(h)
		}
		for _, h := range audience {
			l.show(h)
		}
	case trickle:
		if len(l.unshown(target)) == 0 {
			l.Count("liar: trickle")
			l.say(nil, []atomicbcast.Motion{idleMotion(farEpoch)})
		}
		l.show(target)
	case convictLater:
		if l.voice == nil && l.heard[target.party].GetBlackout().GetLatched() {
			l.Count("liar: unequal lengths")
			m := idleMotion(target.replica.Status().Epoch + 1)
			l.say(nil, []atomicbcast.Motion{m, m})
			l.say(nil, []atomicbcast.Motion{m})
			l.show(target)
			l.cutPowerAgain()
		}
	case noStall, hideUntilLatched, hideForNewcomer:
	}
}

// farEpoch is one that no run reaches.
const farEpoch = 1 << 40

// idleMotion means nothing until that epoch begins.
func idleMotion(epoch uint64) atomicbcast.Motion {
	return atomicbcast.Motion{Epoch: epoch, Topic: atomicbcast.Topic{Protocol: atomicbcast.MR, Name: "idle"}, Message: bottom(0, 1).Message}
}

// roundsAhead is how many votes the liar keeps waiting at a member, which reads the
// next one as soon as it has cast its own.
const roundsAhead = 12

func (l *liar) voteAhead(h *host) {
	s := h.replica.Status()
	for round := uint64(1); round <= s.Round+roundsAhead; round++ {
		if v := bottom(s.Decided+1, round); follows(v, l.said) {
			l.Count("liar: vote a round ahead")
			l.say([]atomicbcast.Vote{v}, nil)
		}
	}
}

// cutPowerAgain brings on a blackout in the next epoch, where the liar's trap lies.
func (l *liar) cutPowerAgain() {
	l.owed++
	l.After(l.Between(timeout, 4*timeout), func() {
		l.owed--
		l.cutPower(1)
	})
}

// hides reports whether the liar keeps the draft back. It does so with a vote for
// another's cut, when a correct member cannot vote.
func (l *liar) hides(p *atomicbcast.Payload) bool {
	if !l.plotting() || (l.plot.stall != hideUntilLatched && l.plot.stall != hideForNewcomer) {
		return false
	}
	votes := p.Votes()
	if len(votes) != 1 || votes[0].Phase != consensus.Phase2 || votes[0].Bottom || !slices.ContainsFunc(l.audience(), l.hasGap) {
		return false
	}
	l.Count("liar: vote hidden")
	l.say(votes, nil)
	if l.plot.stall == hideForNewcomer {
		l.archive = append(l.archive, l.voice.frames...)
	}
	return true
}

// revealTo runs when a member says that it has latched.
func (l *liar) revealTo(h *host) {
	if l.plot.stall == hideUntilLatched && h.replica != nil && len(l.unshown(h)) > 0 {
		l.Count("liar: vote shown after a latch")
		l.show(h)
	}
}

// keep adds a frame to the archive, up to the first restart.
func (l *liar) keep(e wire.Envelope) {
	if l.plotting() && l.plot.stall == hideForNewcomer && len(l.oracle.abandoned) == 0 {
		l.archive = append(l.archive, e)
	}
}

// courts reports whether the liar links to a new member before any roster lists it.
func (l *liar) courts(h *host) bool {
	return l.plotting() && l.plot.stall == hideForNewcomer && h.joined > 0 && h.number > l.Nodes && l.admin.roster.Seats(h.number, h.key)
}

// briefNewcomers sends all frames that the liar has seen to those that it courts. It
// does so a few times, since a member takes only the frames of its current epoch.
func (l *liar) briefNewcomers(audience []*host) {
	for _, h := range audience {
		if l.voice == nil || !l.courts(h) || l.briefings >= 3 {
			continue
		}
		l.briefings++
		l.Count("liar: newcomer shown a hidden vote")
		for _, e := range l.archive {
			l.peers.Send(l.party, h.party, e)
		}
	}
}

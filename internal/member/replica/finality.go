package replica

import (
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
)

// finality lets a member sign a checkpoint without a sync of its own for it.
//
// The votes that decide a cut are certified, so no quorum can ever be found for
// another, whoever forgets them. Only a restart after a blackout can abandon the
// instance, and where every member has a journal there is none. What is left to
// lose is the frames of the cut, and a member that voted for it made those durable
// first. If it loses power now, the instance is decided again, and alike.
type finality struct {
	// vote is the last that the wormhole has certified since opening.
	vote atomicbcast.Vote
	// owed is the instance that was under way on opening, if the member had voted
	// for a cut in it. It may have signed that instance's checkpoint too.
	owed uint64
}

// decisionsFinal reports whether no instance of this epoch can be abandoned.
func (r *Replica) decisionsFinal() bool {
	s := &r.seating
	return !slices.ContainsFunc(s.streams, func(t stream) bool { return t.in(s.epoch) && !journaled(t.origin) })
}

// backs reports whether the own vote for the decision stands in for a sync.
func (r *Replica) backs(d *atomicbcast.Decision) bool {
	v := r.finality.vote
	return r.decisionsFinal() && forCutIn(d.Instance, v) && v.Value == d.Cut.Value()
}

func (f *finality) certified(p *atomicbcast.Payload) {
	if votes := p.Votes(); len(votes) > 0 {
		f.vote = votes[len(votes)-1]
	}
}

// recallVote looks for an own vote in the instance that replay has left open.
func (r *Replica) recallVote() {
	if r.seating.own == 0 || !r.decisionsFinal() {
		return
	}
	open, votes := r.core.Decided()+1, r.core.OwnVotes()
	for _, d := range r.storedDrafts() {
		votes = append(votes, d.Payload.Votes()...)
	}
	if slices.ContainsFunc(votes, func(v atomicbcast.Vote) bool { return forCutIn(open, v) }) {
		r.finality.owed = open
	}
}

func forCutIn(instance uint64, v atomicbcast.Vote) bool {
	return v.Instance == instance && v.Phase == consensus.Phase2 && !v.Bottom
}

// Unsettled reports that the member may have signed, before it opened, a checkpoint
// beyond its present log. That ends with the next decision.
func (r *Replica) Unsettled() bool { return r.core.Decided() < r.finality.owed }

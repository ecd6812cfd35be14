package replica

import (
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/member/signing"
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

// backs reports whether the own vote is for the decided cut.
func (f *finality) backs(d *atomicbcast.Decision) bool {
	return forCutIn(d.Instance, f.vote) && f.vote.Value == d.Cut.Value()
}

func (f *finality) certified(p *atomicbcast.Payload) {
	if votes := p.Votes(); len(votes) > 0 {
		f.vote = votes[len(votes)-1]
	}
}

// recall looks for an own vote in the instance that replay has left open, among the
// own frames and drafts that were stored.
func (f *finality) recall(open uint64, votes []atomicbcast.Vote, drafts []signing.Draft) {
	for _, d := range drafts {
		votes = append(votes, d.Payload.Votes()...)
	}
	if slices.ContainsFunc(votes, func(v atomicbcast.Vote) bool { return forCutIn(open, v) }) {
		f.owed = open
	}
}

func forCutIn(instance uint64, v atomicbcast.Vote) bool {
	return v.Instance == instance && v.Phase == consensus.Phase2 && !v.Bottom
}

// Horizon returns the size that a checkpoint must reach to cover all that this member
// may have signed. A liar can complete any such signature to an acknowledgement and
// show it to nobody else, so the member's newest checkpoint may be smaller.
//
// The size is not known if the member may have signed, before it opened, a checkpoint
// beyond its present log. That ends with the next decision. Nor is it known on a folder
// that may be new or old.
func (r *Replica) Horizon() (size uint64, known bool) {
	return r.log.tree.Size(), r.core.Decided() >= r.finality.owed && !r.transfer.Stranded() && r.doubt.servesReaders()
}

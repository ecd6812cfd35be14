package replica

import (
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/cosign"
)

// This file joins package cosign to the store and the links.

func (r *Replica) stepCheckpoints() {
	r.cosigned(r.checkpoints.Step(r.disk.durable, ownStream{r}.drafting()))
	newest := r.checkpoints.Cosigned()
	if newest.Size > r.published && r.handedOver(newest) {
		r.published, r.out.Cosigned = newest.Size, new(newest)
	}
}

// adopt takes a checkpoint that was cosigned elsewhere, and reports whether it was news.
func (r *Replica) adopt(note []byte) (news bool) {
	signersOf := func(size uint64) *roster.Roster {
		if size > r.log.tree.Size() && r.records.Chain.Latest().Version > r.epochs.Roster().Version {
			return r.records.Chain.At(size)
		}
		return r.epochs.SignersOf(size)
	}
	proven := r.checkpoints.Proven()
	e := r.checkpoints.Adopt(note, r.log.tree, signersOf)
	r.cosigned(e)
	return len(e.Keep) > 0 || r.checkpoints.Proven() > proven
}

// cosigned carries out the effects of cosigning.
func (r *Replica) cosigned(e cosign.Effects) {
	r.fail(e.Err)
	for _, s := range e.Send {
		r.broadcast(seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Checkpoint{Checkpoint: s}}, nil))
	}
	for _, note := range e.Keep {
		r.fail(r.store.AppendCheckpoint(note))
	}
}

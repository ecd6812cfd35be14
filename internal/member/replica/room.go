package replica

import (
	"errors"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/peers"
)

// ErrDiskFull refuses a batch for want of room, here or on too many other members.
var ErrDiskFull = errors.New("too little room to order messages")

// SetDiskFull says whether the member is to refuse clients' messages, and tells the peers.
// It goes on with all else: voting, barriers, the admins' changes and pruning.
func (r *Replica) SetDiskFull(full bool) {
	r.reportDue = r.reportDue || full != r.disk.full
	r.disk.full = full
}

// lacksRoom reports that this disk is full, or that no quorum is left without the peers
// whose disks are. Those store whatever this member sends, and would use up the room that
// they keep for readers and for pruning.
//
// A liar gains nothing by the claim. It counts only where the liar's vote is needed,
// which it could as well withhold.
func (r *Replica) lacksRoom() bool {
	full := r.peers.Count(func(p *peers.Peer) bool { return p.Report.GetDiskFull() })
	return r.disk.full || (full > 0 && 1+len(r.peers)-full < consensus.Quorum(len(r.Roster().Members)))
}

// Cosigned returns the newest checkpoint that a client can check, or the zero value. It
// is for a replica that is open only for reading, and so has no Effects.Cosigned.
func (r *Replica) Cosigned() ledger.Cosigned {
	newest := r.checkpoints.Cosigned()
	if !r.handedOver(newest) {
		return ledger.Cosigned{}
	}
	return newest
}

// handedOver reports whether the handover to a checkpoint's signers is known. A client
// cannot check it without.
func (r *Replica) handedOver(c ledger.Cosigned) bool {
	return c.Size > 0 && r.epochs.SignersOf(c.Size).Version <= r.records.Chain.Latest().Version
}

package replica

import (
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/base"
	"github.com/pawl-bft/pawl/internal/member/step"
)

// This file joins package base to the replica. The base stands in for the empty log and
// the initial state, and the store holds only what follows it.

const baselessReason = "it lacks part of the restored log, and asks the other members for it. If none has it, stop this one and run " +
	"`pawl restore`; if they have pruned it, set retain here to accept a snapshot"

// inherit sets up the state with which a restored cluster begins, and returns the core's
// part of it. That is nil in any other cluster. If the base is not whole, the member is
// stranded until it is, or until it has a snapshot.
func (r *Replica) inherit() (core []byte, err error) {
	old := r.log.base
	if old == nil || r.transfer.Stranded() {
		return nil, nil
	}
	setFeatures := func(on feature.Set) error { return adoptFeatures(r.cfg, on) }
	end, agreements, err := old.Replay(r.cfg.Application, r.cfg.ClientName, setFeatures)
	if errors.Is(err, base.ErrLacking) {
		r.transfer.baseless = true
		r.out.Note(step.Info, "%v", err)
		return nil, nil
	} else if err != nil {
		return nil, fmt.Errorf("replay the restored log: %w", err)
	}
	r.log.tree, err = ledger.NewTree(treeStorage{r.log}, old.From().Pruned, end)
	if err != nil {
		return nil, err
	}
	if end.Size > 0 {
		r.checkpoints.Add(0, r.log.tree.Checkpoint(), r.epochs.Roster(), false)
	}
	// An early snapshot spares every later start this replay.
	r.schedule.first = true
	return atomicbcast.FirstSnapshot(end.Size, agreements), r.store.StartAt(end.Size)
}

// Stranded reports that the member has no state to go on from.
func (f *fetcher) Stranded() bool { return f.Machine.Stranded() || f.baseless }

// BaseWhole reports that no piece of the base is missing or damaged.
func (r *Replica) BaseWhole() {
	if r.transfer.baseless {
		r.fail(ErrReopen)
	}
}

// firstFrontier returns the tree's frontier at the first entry that is not pruned. Once
// that lies in the store, it drops the base.
func (r *Replica) firstFrontier() (ledger.Frontier, error) {
	old := r.log.base
	if old == nil {
		return baseFrontier(r.store)
	}
	if r.store.Base().Instance == 0 {
		return old.From().Pruned, nil
	}
	if err := old.Drop(r.cfg.Retain == 0); err != nil {
		return ledger.Frontier{}, fmt.Errorf("prune the restored log: %w", err)
	}
	return baseFrontier(r.store)
}

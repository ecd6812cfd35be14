package replica

import (
	"errors"

	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/store"
)

// rehashStep is how many leaves are in memory at a time.
const rehashStep = 1 << 14

// rehash computes the stored Merkle nodes again from the entries, up to the snapshot that
// was restored. It is for a pruned log, whose replay does not reach back to the damage.
// It stops at a damaged frame, and the replica is opened again once that is mended.
func (r *Replica) rehash() error {
	base, err := baseFrontier(r.store)
	if err != nil {
		return err
	}
	storage := rewrittenHashes{treeStorage{r.log}}
	tree, err := ledger.NewTree(storage, base, base)
	for end := r.log.tree.Size(); err == nil && tree.Size() < end; {
		var leaves []ledger.Hash
		leaves, err = storage.Leaves(tree.Size(), int(min(end-tree.Size(), rehashStep)))
		if err == nil {
			err = tree.Append(leaves)
		}
	}
	if damage, ok := errors.AsType[*store.DamageError](err); ok {
		r.out.Merge(r.mending.Damaged(damage).Out)
		r.disk.rehashDue = r.mending.Lacks(damage.Stream, damage.Position)
	} else if err != nil {
		return err
	}
	return r.store.SyncRewritten()
}

type rewrittenHashes struct{ treeStorage }

func (s rewrittenHashes) AppendHash(level int, index uint64, h ledger.Hash) error {
	return s.store.RewriteHash(level, index, h)
}

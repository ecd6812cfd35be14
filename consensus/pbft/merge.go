package pbft

import (
	"crypto/sha256"

	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
)

// carry is a batch that a new view takes over. Only its primary has the bytes.
type carry struct {
	wire.Vote
	batch []byte
	// null is set where no batch was prepared.
	null bool
}

// merge returns the latest checkpoint in a quorum's view changes, and what follows
// it: at each sequence number the batch prepared in the latest view, or else a null
// request. A batch that was committed anywhere is among them, because the quorum
// that prepared it shares a correct replica with this one.
func merge(changes []wire.ViewChange) (stable wire.Stable, carried []carry) {
	for _, m := range changes {
		if m.Stable.Sequence > stable.Sequence {
			stable = m.Stable
		}
	}
	null := wire.EncodeBatch(nil)
	for _, m := range changes {
		for i, c := range m.Prepared {
			if c.Sequence <= stable.Sequence {
				continue
			}
			for next := stable.Sequence + uint64(len(carried)) + 1; next <= c.Sequence; next++ {
				carried = append(carried, carry{Vote: wire.Vote{Sequence: next, Digest: sha256.Sum256(null)}, batch: null, null: true})
			}
			if best := &carried[c.Sequence-stable.Sequence-1]; best.null || c.View > best.View {
				*best = carry{Vote: c.Vote}
				if i < len(m.Batches) {
					best.batch = m.Batches[i]
				}
			}
		}
	}
	return stable, carried
}

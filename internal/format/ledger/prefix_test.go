package ledger

import (
	"crypto/sha256"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// Trees this small are served from the cache, so they need no storage but for writing.
type forgetful struct{ Storage }

func (forgetful) AppendHash(int, uint64, Hash) error { return nil }

func TestEveryRangeProofGivesAFrontierAndASeal(t *testing.T) {
	var leaves []Hash
	tree := require.Value(NewTree(forgetful{}, Frontier{}, Frontier{}))
	for size := uint64(1); size <= 35; size++ {
		leaves = append(leaves, sha256.Sum256([]byte{byte(size)}))
		require.NoError(t, tree.Append(leaves[size-1:]))
		checkpoint := tree.Checkpoint()
		for first := range size {
			for end := first + 1; end <= size; end++ {
				before, rest, err := SplitRangeProof(first, require.Value(tree.ProveRange(first, end-first, size)))
				require.NoError(t, err)
				after := before.Append(leaves[first:end])
				if !before.Equal(require.Value(tree.FrontierAt(first))) || !after.Equal(require.Value(tree.FrontierAt(end))) {
					t.Fatalf("the range %d to %d of %d gives other frontiers than the tree", first, end, size)
				}
				require.NoError(t, checkpoint.VerifyPrefix(after, rest))
				if checkpoint.VerifyPrefix(after, append(rest, Hash{})) == nil || checkpoint.VerifyPrefix(before, rest) == nil {
					t.Fatalf("the range %d to %d of %d verifies with a hash too many, or without its leaves", first, end, size)
				}
				for i := range after.Hashes {
					after.Hashes[i][0]++
					if checkpoint.VerifyPrefix(after, rest) == nil {
						t.Fatalf("hash %d of the frontier at %d of %d is not checked", i, end, size)
					}
					after.Hashes[i][0]--
				}
			}
		}
	}
}

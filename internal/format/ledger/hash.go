// Package ledger keeps the log's RFC 6962 Merkle tree, and the checkpoints that
// members sign over it. It has no goroutine, clock or randomness.
package ledger

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/twinhash"
)

// Hash is a leaf or a node of the tree.
type Hash = [sha256.Size]byte

// MaxSize bounds a tree, so that its node numbers fit the int64 that
// transparency-log tools use.
const MaxSize = 1 << 61

// ErrProof reports a proof that does not lead to the checkpoint's root.
var ErrProof = errors.New("the proof does not match the checkpoint")

const nodePrefix = 0x01

func parent(left, right Hash) Hash {
	b := [1 + 2*sha256.Size]byte{nodePrefix}
	copy(b[1:], left[:])
	copy(b[1+sha256.Size:], right[:])
	return sha256.Sum256(b[:])
}

// pairUp replaces each two nodes with their parent, and returns those and any
// node left over at the end.
func pairUp(nodes []Hash) (parents, odd []Hash) {
	var h twinhash.Hasher
	half := len(nodes) / 2
	for i := range half {
		input := append(append(append(h.Buffer(), nodePrefix), nodes[2*i][:]...), nodes[2*i+1][:]...)
		h.Sum(&nodes[i], len(input))
	}
	h.Flush()
	return nodes[:half], nodes[2*half:]
}

// split returns how many of n > 1 leaves lie in the left subtree.
func split(n uint64) uint64 { return 1 << (bits.Len64(n-1) - 1) }

// RootOf returns the root of the tree over leaves.
func RootOf(leaves []Hash) Hash {
	switch len(leaves) {
	case 0:
		return sha256.Sum256(nil)
	case 1:
		return leaves[0]
	}
	nodes := slices.Clone(leaves)
	for len(nodes) > 1 {
		parents, odd := pairUp(nodes)
		nodes = append(parents, odd...)
	}
	return nodes[0]
}

// JoinHashes lays hashes end to end, as they travel on the wire.
func JoinHashes(hashes []Hash) []byte {
	b := make([]byte, 0, len(hashes)*sha256.Size)
	for i := range hashes {
		b = append(b, hashes[i][:]...)
	}
	return b
}

// SplitHashes undoes JoinHashes.
func SplitHashes(b []byte) ([]Hash, error) {
	if len(b)%sha256.Size != 0 {
		return nil, fmt.Errorf("%d bytes are not a whole number of hashes", len(b))
	}
	hashes := make([]Hash, len(b)/sha256.Size)
	for i := range hashes {
		hashes[i] = Hash(b[i*sha256.Size:])
	}
	return hashes, nil
}

// Package ledger keeps the log's RFC 6962 Merkle tree, and the checkpoints that
// members sign over it. It has no goroutine, clock or randomness.
package ledger

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"math/bits"
)

// Hash is a leaf or a node of the tree.
type Hash = [sha256.Size]byte

// MaxSize bounds a tree, so that its node numbers fit the int64 that
// transparency-log tools use.
const MaxSize = 1 << 61

// ErrProof reports a proof that does not lead to the checkpoint's root.
var ErrProof = errors.New("the proof does not match the checkpoint")

func parent(left, right Hash) Hash {
	const nodePrefix = 0x01
	b := [1 + 2*sha256.Size]byte{nodePrefix}
	copy(b[1:], left[:])
	copy(b[1+sha256.Size:], right[:])
	return sha256.Sum256(b[:])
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
	k := split(uint64(len(leaves)))
	return parent(RootOf(leaves[:k]), RootOf(leaves[k:]))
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

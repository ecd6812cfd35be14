package ledger

import (
	"errors"
	"fmt"
	"math/bits"

	"github.com/pawl-bft/pawl/internal/format/codec"
)

const frontierVersion = 1

// Frontier is all that a tree needs of its first Size leaves in order to grow
// and to prove later ones. The zero value is the empty tree's.
type Frontier struct {
	Size uint64
	// Hashes holds the roots of the complete subtrees, largest first: one for
	// each bit set in Size.
	Hashes []Hash
}

// Root returns the root of the tree of Size leaves.
func (f Frontier) Root() Hash {
	if len(f.Hashes) == 0 {
		return RootOf(nil)
	}
	root := f.Hashes[len(f.Hashes)-1]
	for i := len(f.Hashes) - 2; i >= 0; i-- {
		root = parent(f.Hashes[i], root)
	}
	return root
}

// Bytes returns the frontier's only encoding.
func (f Frontier) Bytes() []byte {
	w := codec.Writer{frontierVersion}
	w.Uint64(f.Size)
	w.Fixed(JoinHashes(f.Hashes))
	return w
}

// ParseFrontier undoes Bytes.
func ParseFrontier(b []byte) (Frontier, error) {
	r := codec.NewReader(b)
	version, size := r.Uint8(), r.Uint64()
	if r.Err() != nil || version != frontierVersion {
		return Frontier{}, errors.New("not a version 1 Merkle frontier")
	}
	hashes, err := SplitHashes(r.Rest())
	if err != nil {
		return Frontier{}, fmt.Errorf("bad Merkle frontier: %w", err)
	}
	f := Frontier{Size: size, Hashes: hashes}
	return f, f.check()
}

func (f Frontier) check() error {
	if f.Size > MaxSize || len(f.Hashes) != bits.OnesCount64(f.Size) {
		return fmt.Errorf("bad Merkle frontier: %d hashes for %d leaves", len(f.Hashes), f.Size)
	}
	return nil
}

// node returns the given node, if it is one of the frontier's.
func (f Frontier) node(level int, index uint64) (Hash, bool) {
	if above := f.Size >> level; above&1 == 1 && index == above-1 {
		return f.Hashes[bits.OnesCount64(above)-1], true
	}
	return Hash{}, false
}

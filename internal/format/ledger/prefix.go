package ledger

import (
	"fmt"
	"math/bits"
	"slices"
)

// Node returns the root of a complete subtree of the tree that has the leaves after
// f's. The subtree must be one of f's, or end among the leaves.
func (f Frontier) Node(level int, index uint64, leaves []Hash) Hash {
	if h, ok := f.node(level, index); ok {
		return h
	}
	if first := index << level; first >= f.Size {
		return RootOf(leaves[first-f.Size:][:1<<level])
	}
	return parent(f.Node(level-1, 2*index, leaves), f.Node(level-1, 2*index+1, leaves))
}

// Append returns the frontier after more leaves.
func (f Frontier) Append(leaves []Hash) Frontier {
	next := Frontier{Size: f.Size + uint64(len(leaves))}
	for at := uint64(0); at < next.Size; {
		level := bits.Len64(next.Size-at) - 1
		next.Hashes, at = append(next.Hashes, f.Node(level, at>>level, leaves)), at+1<<level
	}
	return next
}

// SplitRangeProof takes apart the proof of a range that begins at first. The subtrees
// to the left of a range are the frontier before it, and rest holds those to its right.
func SplitRangeProof(first uint64, proof []Hash) (before Frontier, rest []Hash, err error) {
	left := bits.OnesCount64(first)
	if len(proof) < left || first > MaxSize {
		return Frontier{}, nil, fmt.Errorf("%w: %d hashes cannot lead to index %d", ErrProof, len(proof), first)
	}
	return Frontier{Size: first, Hashes: proof[:left:left]}, proof[left:], nil
}

// VerifyPrefix checks that the checkpoint's log begins with the leaves of f. rest is
// as SplitRangeProof returns it, for any range that ends at f.Size.
func (c Checkpoint) VerifyPrefix(f Frontier, rest []Hash) error {
	if f.check() != nil || f.Size > c.Size || c.Size == 0 {
		return fmt.Errorf("%w: %d entries do not fit a log of %d", ErrProof, f.Size, c.Size)
	}
	used := 0
	var walk func(lo, hi uint64) Hash
	walk = func(lo, hi uint64) Hash {
		n := hi - lo
		switch {
		case hi <= f.Size && n&(n-1) == 0:
			level := bits.TrailingZeros64(n)
			h, _ := f.node(level, lo>>level) // The walk meets the largest subtrees first.
			return h
		case lo >= f.Size:
			if used++; used > len(rest) {
				return Hash{}
			}
			return rest[used-1]
		}
		middle := lo + split(n)
		left := walk(lo, middle)
		return parent(left, walk(middle, hi))
	}
	if root := walk(0, c.Size); used != len(rest) || root != c.Root {
		return ErrProof
	}
	return nil
}

// Equal reports whether two frontiers are of the same tree.
func (f Frontier) Equal(other Frontier) bool {
	return f.Size == other.Size && slices.Equal(f.Hashes, other.Hashes)
}

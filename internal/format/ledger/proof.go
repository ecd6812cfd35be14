package ledger

import (
	"fmt"
	"math/bits"

	"golang.org/x/mod/sumdb/tlog"
)

// ProveRange proves count leaves from first on, in the tree of the given size.
// The proof holds the roots of the largest subtrees outside the range, from left
// to right, so its length does not depend on count.
func (t *Tree) ProveRange(first, count, size uint64) ([]Hash, error) {
	if err := t.spans(first, size); err != nil {
		return nil, err
	}
	if count == 0 || count > size-first {
		return nil, fmt.Errorf("%w: %d leaves from %d in a tree of %d", ErrRange, count, first, size)
	}
	proof := make([]Hash, 0, bits.Len64(size))
	var walk func(lo, hi uint64) error
	walk = func(lo, hi uint64) error {
		switch {
		case first <= lo && hi <= first+count:
			return nil
		case hi <= first || first+count <= lo:
			h, err := t.subtree(lo, hi)
			proof = append(proof, h)
			return err
		}
		middle := lo + split(hi-lo)
		if err := walk(lo, middle); err != nil {
			return err
		}
		return walk(middle, hi)
	}
	if err := walk(0, size); err != nil {
		return nil, err
	}
	return proof, nil
}

// subtree returns the root over leaves lo up to hi, which need not be complete.
func (t *Tree) subtree(lo, hi uint64) (Hash, error) {
	if n := hi - lo; n&(n-1) == 0 {
		level := bits.TrailingZeros64(n)
		return t.node(level, lo>>level)
	}
	middle := lo + split(hi-lo)
	left, err := t.subtree(lo, middle)
	if err != nil {
		return Hash{}, err
	}
	right, err := t.subtree(middle, hi)
	return parent(left, right), err
}

// VerifyRange checks that leaves stand from first on in the checkpoint's tree.
func (c Checkpoint) VerifyRange(first uint64, leaves, proof []Hash) error {
	count := uint64(len(leaves))
	if count == 0 || first >= c.Size || count > c.Size-first {
		return fmt.Errorf("%w: %d entries from index %d do not fit a log of %d", ErrProof, count, first, c.Size)
	}
	used := 0
	var walk func(lo, hi uint64) Hash
	walk = func(lo, hi uint64) Hash {
		switch {
		case first <= lo && hi <= first+count:
			return RootOf(leaves[lo-first : hi-first])
		case hi <= first || first+count <= lo:
			if used++; used > len(proof) {
				return Hash{}
			}
			return proof[used-1]
		}
		middle := lo + split(hi-lo)
		left := walk(lo, middle)
		return parent(left, walk(middle, hi))
	}
	if root := walk(0, c.Size); used != len(proof) || root != c.Root {
		return ErrProof
	}
	return nil
}

// ProveInclusion returns the RFC 6962 audit path of a leaf.
func (t *Tree) ProveInclusion(index, size uint64) ([]Hash, error) {
	if err := t.spans(index, size); err != nil {
		return nil, err
	}
	if index == size {
		return nil, fmt.Errorf("%w: leaf %d in a tree of %d", ErrRange, index, size)
	}
	proof, err := tlog.ProveRecord(int64(size), int64(index), tlog.HashReaderFunc(t.readHashes))
	return convert[Hash](proof), err
}

// VerifyInclusion checks an audit path.
func (c Checkpoint) VerifyInclusion(index uint64, leaf Hash, proof []Hash) error {
	if index >= c.Size || c.Size > MaxSize {
		return fmt.Errorf("%w: index %d is outside a log of %d", ErrProof, index, c.Size)
	}
	if tlog.CheckRecord(convert[tlog.Hash](proof), int64(c.Size), c.Root, int64(index), leaf) != nil {
		return ErrProof
	}
	return nil
}

// ProveConsistency returns the RFC 6962 proof that the tree of size newer
// extends the tree of size older.
func (t *Tree) ProveConsistency(older, newer uint64) ([]Hash, error) {
	if older == 0 {
		return nil, nil
	}
	if err := t.spans(older, newer); err != nil {
		return nil, err
	}
	proof, err := tlog.ProveTree(int64(newer), int64(older), tlog.HashReaderFunc(t.readHashes))
	return convert[Hash](proof), err
}

// VerifyExtends checks that the checkpoint's log begins with older's.
func (c Checkpoint) VerifyExtends(older Checkpoint, proof []Hash) error {
	switch {
	case older.Size > c.Size || c.Size > MaxSize:
		return fmt.Errorf("%w: a log of %d cannot extend one of %d", ErrProof, c.Size, older.Size)
	case older.Size == 0 && len(proof) == 0:
		return nil
	case tlog.CheckTree(convert[tlog.Hash](proof), int64(c.Size), c.Root, int64(older.Size), older.Root) != nil:
		return ErrProof
	}
	return nil
}

func (t *Tree) readHashes(numbers []int64) ([]tlog.Hash, error) {
	hashes := make([]tlog.Hash, len(numbers))
	for i, number := range numbers {
		level, index := tlog.SplitStoredHashIndex(number)
		h, err := t.node(level, uint64(index))
		if err != nil {
			return nil, err
		}
		hashes[i] = h
	}
	return hashes, nil
}

func convert[To, From ~[32]byte](from []From) []To {
	to := make([]To, len(from))
	for i, h := range from {
		to[i] = To(h)
	}
	return to
}

package ledger

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"sync"
)

// StoredLevel is the lowest level that goes to storage, which costs four bytes
// a message. Lower nodes are computed again from at most 16 entries.
const StoredLevel = 4

var (
	// ErrPruned reports a proof that needs leaves from before the tree's base.
	ErrPruned = errors.New("that part of the tree was pruned")
	// ErrRange reports a proof for leaves or a size that the tree does not have.
	ErrRange = errors.New("outside the tree")
)

// Storage holds what the tree does not keep in memory. The node at (level,
// index) covers leaves index<<level up to (index+1)<<level. Hash and Leaves are
// called from any goroutine, and only for what was appended after the base.
type Storage interface {
	// AppendHash stores a node of StoredLevel or above. Each level's nodes come
	// in index order.
	AppendHash(level int, index uint64, h Hash) error
	// Hash returns a node that AppendHash stored.
	Hash(level int, index uint64) (Hash, error)
	// Leaves returns the leaf hashes of count entries, from first on.
	Leaves(first uint64, count int) ([]Hash, error)
}

// Tree is an append-only Merkle tree. One goroutine appends, while any number
// read. Nobody holds the lock while waiting for storage, so a stalled disk does not
// keep a member from saying so.
type Tree struct {
	storage Storage

	mu       sync.RWMutex
	base     Frontier
	edge     Frontier
	cache    []ring
	capacity uint64

	// These belong to the goroutine that appends.
	failed  error
	scratch []Hash
}

// NewTree returns a tree that stands at current. Storage holds everything from
// base up to current, and the tree can prove any leaf from base.Size on.
//
// For an empty log both are zero. After a state transfer both are the
// snapshot's. After a restart, base is the frontier at the first index kept.
func NewTree(storage Storage, base, current Frontier) (*Tree, error) {
	if err := errors.Join(base.check(), current.check()); err != nil {
		return nil, err
	}
	if base.Size > current.Size {
		return nil, fmt.Errorf("%w: a base of %d leaves under a tree of %d", ErrRange, base.Size, current.Size)
	}
	current.Hashes = slices.Clone(current.Hashes)
	return &Tree{storage: storage, base: base, edge: current, capacity: cachedLeaves}, nil
}

// Append adds leaves. After an error the tree takes no more.
func (t *Tree) Append(leaves []Hash) error {
	if t.failed == nil {
		t.failed = t.append(leaves)
	}
	return t.failed
}

// append works level by level, so that a level's hashes can be computed together.
func (t *Tree) append(leaves []Hash) error {
	left, right := slices.Clone(t.edge.Hashes), []Hash(nil)
	// The first slot is for the frontier's node, where a level starts with a right child.
	t.scratch = append(append(t.scratch[:0], Hash{}), leaves...)
	nodes := t.scratch[1:]
	for level, index := 0, t.edge.Size; len(nodes) > 0; level, index = level+1, index>>1 {
		if err := t.keep(level, index, nodes); err != nil {
			return err
		}
		if index&1 == 1 {
			t.scratch[0], left, nodes = left[len(left)-1], left[:len(left)-1], t.scratch[:1+len(nodes)]
		}
		parents, odd := pairUp(nodes)
		right = append(right, odd...)
		nodes = t.scratch[1:][:copy(t.scratch[1:], parents)]
	}
	slices.Reverse(right)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.edge = Frontier{Size: t.edge.Size + uint64(len(leaves)), Hashes: append(left, right...)}
	return nil
}

// keep caches and stores a level's new nodes, the first of which has that index.
func (t *Tree) keep(level int, index uint64, nodes []Hash) error {
	for i := 0; level >= StoredLevel && i < len(nodes); i++ {
		if err := t.storage.AppendHash(level, index+uint64(i), nodes[i]); err != nil {
			return fmt.Errorf("store Merkle node %d of level %d: %w", index+uint64(i), level, err)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.cache) == level {
		t.cache = append(t.cache, ring{origin: index, next: index, capacity: max(t.capacity>>level, 2)})
	}
	for _, h := range nodes {
		t.cache[level].push(h)
	}
	return nil
}

// Size returns the number of leaves.
func (t *Tree) Size() uint64 {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.edge.Size
}

// First returns the first leaf that the tree can prove.
func (t *Tree) First() uint64 {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.base.Size
}

// Checkpoint returns the present size and root.
func (t *Tree) Checkpoint() Checkpoint {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return Checkpoint{Size: t.edge.Size, Root: t.edge.Root()}
}

// Frontier returns the present frontier.
func (t *Tree) Frontier() Frontier {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return Frontier{Size: t.edge.Size, Hashes: slices.Clone(t.edge.Hashes)}
}

// FrontierAt returns the frontier that the tree had at an earlier size.
func (t *Tree) FrontierAt(size uint64) (Frontier, error) {
	if err := t.spans(size, size); err != nil {
		return Frontier{}, err
	}
	f := Frontier{Size: size}
	for at := uint64(0); at < size; {
		level := bits.Len64(size-at) - 1
		h, err := t.node(level, at>>level)
		if err != nil {
			return Frontier{}, err
		}
		f.Hashes, at = append(f.Hashes, h), at+1<<level
	}
	return f, nil
}

// RootAt returns the root that the tree had at an earlier size.
func (t *Tree) RootAt(size uint64) (Hash, error) {
	f, err := t.FrontierAt(size)
	return f.Root(), err
}

// Prune moves the base forward, so that storage may drop what lies before it.
// Take base from FrontierAt first, and keep it for the next NewTree.
func (t *Tree) Prune(base Frontier) error {
	if err := base.check(); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if base.Size < t.base.Size || base.Size > t.edge.Size {
		return fmt.Errorf("%w: a base of %d, where the tree holds %d to %d", ErrRange, base.Size, t.base.Size, t.edge.Size)
	}
	t.base = base
	return nil
}

// spans checks that the tree holds the leaves from first up to size.
func (t *Tree) spans(first, size uint64) error {
	t.mu.RLock()
	defer t.mu.RUnlock()
	switch {
	case first > size || size > t.edge.Size:
		return fmt.Errorf("%w: leaves %d to %d of %d", ErrRange, first, size, t.edge.Size)
	case first < t.base.Size:
		return fmt.Errorf("%w: it starts at %d, not %d", ErrPruned, t.base.Size, first)
	}
	return nil
}

// node returns the root of a complete subtree.
func (t *Tree) node(level int, index uint64) (Hash, error) {
	h, base, ok := t.remembered(level, index)
	first, count := index<<level, uint64(1)<<level
	switch {
	case ok:
		return h, nil
	case first+count <= base:
		return Hash{}, fmt.Errorf("%w: it starts at %d, not %d", ErrPruned, base, first)
	case first < base:
		// Storage need not keep a node that straddles the base.
		left, err := t.node(level-1, 2*index)
		if err != nil {
			return Hash{}, err
		}
		right, err := t.node(level-1, 2*index+1)
		return parent(left, right), err
	case level >= StoredLevel:
		return t.storage.Hash(level, index)
	}
	leaves, err := t.storage.Leaves(first, int(count))
	if err == nil && uint64(len(leaves)) != count {
		err = fmt.Errorf("storage returned %d leaves from %d, not %d", len(leaves), first, count)
	}
	return RootOf(leaves), err
}

func (t *Tree) remembered(level int, index uint64) (h Hash, base uint64, ok bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if level < len(t.cache) {
		h, ok = t.cache[level].get(index)
	}
	if !ok {
		h, ok = t.edge.node(level, index)
	}
	if !ok {
		h, ok = t.base.node(level, index)
	}
	return h, t.base.Size, ok
}

package ledger

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// memory is storage that holds nothing from before first, and checks its contract.
type memory struct {
	first  uint64
	leaves []Hash
	nodes  map[[2]uint64]Hash
	reads  int
}

func newMemory(size int) *memory {
	m := &memory{nodes: map[[2]uint64]Hash{}}
	for i := range size {
		m.leaves = append(m.leaves, tlog.RecordHash(fmt.Append(nil, i)))
	}
	return m
}

func (m *memory) AppendHash(level int, index uint64, h Hash) error {
	if level < StoredLevel {
		return fmt.Errorf("stored level %d", level)
	}
	m.nodes[[2]uint64{uint64(level), index}] = h
	return nil
}

func (m *memory) Hash(level int, index uint64) (Hash, error) {
	m.reads++
	h, ok := m.nodes[[2]uint64{uint64(level), index}]
	if !ok || index<<level < m.first {
		return Hash{}, fmt.Errorf("node %d of level %d is not held", index, level)
	}
	return h, nil
}

func (m *memory) Leaves(first uint64, count int) ([]Hash, error) {
	if m.reads++; first < m.first || count > 1<<StoredLevel {
		return nil, fmt.Errorf("asked for %d leaves from %d", count, first)
	}
	return m.leaves[first:][:count], nil
}

// grown returns a tree with almost no cache, from current up to size.
func grown(t *testing.T, m *memory, base, current Frontier, size uint64) *Tree {
	t.Helper()
	tree, err := NewTree(m, base, current)
	require.NoError(t, err)
	tree.capacity = 4
	require.NoError(t, tree.Append(m.leaves[current.Size:size]))
	return tree
}

// reference returns each size's checkpoint as package tlog computes it alone.
func reference(t *testing.T, leaves []Hash) []Checkpoint {
	var stored []tlog.Hash
	read := tlog.HashReaderFunc(func(numbers []int64) (hashes []tlog.Hash, _ error) {
		for _, n := range numbers {
			hashes = append(hashes, stored[n])
		}
		return hashes, nil
	})
	checkpoints := []Checkpoint{{Root: RootOf(nil)}}
	for i, leaf := range leaves {
		more, err := tlog.StoredHashesForRecordHash(int64(i), leaf, read)
		require.NoError(t, err)
		stored = append(stored, more...)
		root, err := tlog.TreeHash(int64(i+1), read)
		require.NoError(t, err)
		checkpoints = append(checkpoints, Checkpoint{Size: uint64(i + 1), Root: root})
	}
	return checkpoints
}

func checkProofs(t *testing.T, tree *Tree, m *memory, checkpoints []Checkpoint) {
	t.Helper()
	for _, c := range checkpoints[m.first:] {
		if root, err := tree.RootAt(c.Size); root != c.Root || err != nil {
			t.Fatalf("the root at %d differs from tlog's: %v", c.Size, err)
		}
		for i := m.first; i < c.Size; i++ {
			proof, err := tree.ProveInclusion(i, c.Size)
			require.NoError(t, errors.Join(err, c.VerifyInclusion(i, m.leaves[i], proof)))
			proof, err = tree.ProveConsistency(i, c.Size)
			require.NoError(t, errors.Join(err, c.VerifyExtends(checkpoints[i], proof)))
			for _, end := range []uint64{i + 1, (i + c.Size + 1) / 2, c.Size} {
				proof, err = tree.ProveRange(i, end-i, c.Size)
				require.NoError(t, errors.Join(err, c.VerifyRange(i, m.leaves[i:end], proof)))
			}
		}
	}
}

func TestProofsAgreeWithTlogAtEverySize(t *testing.T) {
	const size = 100
	m := newMemory(size)
	tree, checkpoints := grown(t, m, Frontier{}, Frontier{}, size), reference(t, m.leaves)
	if tree.Checkpoint() != checkpoints[size] {
		t.Fatal("the root differs from tlog's")
	}
	checkProofs(t, tree, m, checkpoints)
}

func TestProofsNeedNothingFromBeforeTheBase(t *testing.T) {
	const size = 70
	checkpoints := reference(t, newMemory(size).leaves)
	for _, first := range []uint64{1, 15, 16, 37, 64} {
		m := newMemory(size)
		pruned := grown(t, m, Frontier{}, Frontier{}, size)
		base, err := pruned.FrontierAt(first)
		require.NoError(t, errors.Join(err, pruned.Prune(base)))
		m.first = first
		checkProofs(t, pruned, m, checkpoints)
		if _, err := pruned.ProveInclusion(first-1, size); !errors.Is(err, ErrPruned) {
			t.Fatalf("a pruned leaf gives %v", err)
		}

		clear(m.nodes)
		transferred := grown(t, m, base, base, 67)
		restarted := grown(t, m, base, transferred.Frontier(), size)
		checkProofs(t, restarted, m, checkpoints)
	}
}

func TestAChangedRangeIsRefused(t *testing.T) {
	m := newMemory(45)
	tree := grown(t, m, Frontier{}, Frontier{}, 45)
	c, leaves := tree.Checkpoint(), m.leaves[9:20]
	proof, err := tree.ProveRange(9, 11, 45)
	require.NoError(t, err)
	changed := slices.Clone(leaves)
	changed[4][0] ^= 1
	for name, err := range map[string]error{
		"leaf":         c.VerifyRange(9, changed, proof),
		"index":        c.VerifyRange(10, leaves, proof),
		"huge index":   c.VerifyRange(1<<64-5, leaves, proof),
		"fewer leaves": c.VerifyRange(9, leaves[:10], proof),
		"no leaves":    c.VerifyRange(0, nil, []Hash{c.Root}),
		"short proof":  c.VerifyRange(9, leaves, proof[1:]),
		"long proof":   c.VerifyRange(9, leaves, append(proof, Hash{})),
	} {
		if !errors.Is(err, ErrProof) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestFreshBatchesAreProvedFromMemoryWhileTheTreeGrows(t *testing.T) {
	const size, batch = 20_000, 100
	m := newMemory(size)
	tree, err := NewTree(m, Frontier{}, Frontier{})
	require.NoError(t, err)
	var readers sync.WaitGroup
	for first := uint64(0); first < size; first += batch {
		leaves := m.leaves[first : first+batch]
		require.NoError(t, tree.Append(leaves))
		readers.Go(func() {
			c := tree.Checkpoint()
			proof, err := tree.ProveRange(first, batch, c.Size)
			if err := errors.Join(err, c.VerifyRange(first, leaves, proof)); err != nil {
				t.Error(err)
			}
		})
	}
	if readers.Wait(); m.reads != 0 {
		t.Errorf("read storage %d times", m.reads)
	}
}

func FuzzFrontier(f *testing.F) {
	f.Add(Frontier{Size: 5, Hashes: make([]Hash, 2)}.Bytes())
	f.Fuzz(func(t *testing.T, b []byte) {
		frontier, err := ParseFrontier(b)
		if err != nil {
			return
		}
		if !slices.Equal(frontier.Bytes(), b) {
			t.Fatal("a second encoding")
		}
		m := newMemory(3)
		tree, err := NewTree(m, frontier, frontier)
		require.NoError(t, errors.Join(err, tree.Append(m.leaves)))
		proof, err := tree.ProveRange(frontier.Size, 3, tree.Size())
		require.NoError(t, errors.Join(err, tree.Checkpoint().VerifyRange(frontier.Size, m.leaves, proof)))
	})
}

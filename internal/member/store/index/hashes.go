package index

import (
	"fmt"
	"sync"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

const (
	// KeptNodes is how many nodes of each level pruning leaves to the left of the
	// first entry, for the proofs of the entries after them.
	KeptNodes = 256
	// MaxHeight bounds the height of a level.
	MaxHeight = 63
	// HashSize is the size of a node.
	HashSize = 32
)

// Level says that the Merkle nodes [First, End) of one height were stored.
type Level struct{ First, End uint64 }

// firstKept returns the first node that is not pruned when the log starts at an entry.
func (l Level) firstKept(height int, firstEntry uint64) uint64 {
	leftmost := max(firstEntry>>height, KeptNodes) - KeptNodes
	return min(max(l.First, leftmost), l.End)
}

// firstNeeded returns the first node that covers no pruned entry. Those before it could not
// be computed again, and proofs use the frontier of the log's first snapshot in their place.
// So damage to them does not count.
func (l Level) firstNeeded(height int, firstEntry uint64) uint64 {
	first := firstEntry >> height
	if first<<height < firstEntry {
		first++
	}
	return min(max(l.First, first), l.End)
}

// Hashes holds Merkle nodes, in a table for each height.
type Hashes struct {
	layout layout

	// Only the writer changes levels, so it reads them without the lock.
	mu         sync.Mutex
	levels     []level
	firstEntry uint64
}

type level struct {
	Level
	nodes *table // nil until the first node
}

func (h *Hashes) newTable(height int) *table {
	return h.layout.newTable(HashSize, folder.Hashes, uint64(height))
}

// Append stores a node. A level may start at any index, and must go on from there
// in order.
func (h *Hashes) Append(height int, index uint64, hash [HashSize]byte) error {
	if err := h.layout.folder.Err(); err != nil {
		return err
	}
	if height < 0 || height > MaxHeight || index >= folder.MaxNumber {
		return fmt.Errorf("node %d of level %d is out of range", index, height)
	}
	if height >= len(h.levels) || h.levels[height].nodes == nil {
		h.start(height, Level{index, index})
	}
	l := &h.levels[height]
	if index != l.End {
		return fmt.Errorf("node %d of level %d is out of order: the next is %d", index, height, l.End)
	}
	if err := l.nodes.put(index, hash[:]); err != nil {
		return h.layout.folder.Fail(err)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	l.End++
	return nil
}

func (h *Hashes) start(height int, l Level) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for len(h.levels) <= height {
		h.levels = append(h.levels, level{})
	}
	h.levels[height] = level{l, h.newTable(height)}
}

// Get returns a node. It fails with ErrNotHeld, ErrPruned or a *DamageError.
func (h *Hashes) Get(height int, index uint64) ([HashSize]byte, error) {
	l := h.kept(height)
	if index >= l.End {
		return [HashSize]byte{}, diskerr.ErrNotHeld
	}
	if index < l.First {
		return [HashSize]byte{}, diskerr.ErrPruned
	}
	b, err := l.nodes.get(index)
	if err == nil {
		return [HashSize]byte(b), nil
	}
	if index < h.kept(height).First {
		err = diskerr.ErrPruned // while it was being read
	}
	return [HashSize]byte{}, err
}

// Rewrite replaces a node. It does nothing for one that is not kept.
func (h *Hashes) Rewrite(height int, index uint64, hash [HashSize]byte) error {
	l := h.kept(height)
	if err := h.layout.folder.Err(); err != nil || index < l.First || index >= l.End {
		return err
	}
	return h.layout.folder.Fail(l.nodes.put(index, hash[:]))
}

// Needed returns the stored nodes of one height that cover no pruned entry.
func (h *Hashes) Needed(height int) Level {
	l := h.kept(height).Level
	h.mu.Lock()
	defer h.mu.Unlock()
	l.First = l.firstNeeded(height, h.firstEntry)
	return l
}

func (h *Hashes) kept(height int) (l level) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if height >= 0 && height < len(h.levels) {
		l = h.levels[height]
		l.First = l.firstKept(height, h.firstEntry)
	}
	return l
}

// Capture returns the levels for a snapshot's State. It is for the writer.
func (h *Hashes) Capture() (levels []Level) {
	for _, l := range h.levels {
		levels = append(levels, l.Level)
	}
	return levels
}

func (h *Hashes) restore(levels []Level) {
	for height, l := range levels {
		if l.First < l.End {
			h.start(height, l)
		}
	}
}

func (h *Hashes) prune(firstEntry uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.firstEntry = firstEntry
}

func (h *Hashes) tables() (tables []*table) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, l := range h.levels {
		if l.nodes != nil {
			tables = append(tables, l.nodes)
		}
	}
	return tables
}

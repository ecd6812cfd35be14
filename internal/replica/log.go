package replica

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/ledger"
	"github.com/pawl-bft/pawl/internal/store"
)

const (
	// cachedFrames lets a reader alternate between streams, as delivery does,
	// without reading a frame again for each of its batches.
	cachedFrames = 4
	// damageReports bounds the damage that readers queue between two steps.
	damageReports = 1024
)

// Log reads the ordered entries out of the frames that hold them. It is safe for
// concurrent use.
type Log struct {
	store *store.Store
	tree  *ledger.Tree

	mu     sync.Mutex
	cache  []store.Frame
	damage []*store.DamageError
}

// Tree returns the log's Merkle tree.
func (l *Log) Tree() *ledger.Tree { return l.tree }

// Batch returns the encoded batch that holds the entry at index, and the index of
// its first message. Damage is never returned as data, and gets mended.
func (l *Log) Batch(index uint64) (first uint64, encoded []byte, err error) {
	run, err := l.store.RunAt(index)
	if err != nil {
		return 0, nil, l.Inspect(err)
	}
	f, err := l.frame(run.Stream, run.Position)
	if err != nil {
		return 0, nil, l.Inspect(err)
	}
	if run.Offset+run.Length > len(f.Payload) {
		return 0, nil, fmt.Errorf("the index places entry %d outside its frame", index)
	}
	return run.First, f.Payload[run.Offset : run.Offset+run.Length], nil
}

// Inspect passes any damage that err names to the replica, and returns err.
func (l *Log) Inspect(err error) error {
	if damage, ok := errors.AsType[*store.DamageError](err); ok {
		l.mu.Lock()
		defer l.mu.Unlock()
		if len(l.damage) < damageReports {
			l.damage = append(l.damage, damage)
		}
	}
	return err
}

func (l *Log) takeDamage() []*store.DamageError {
	l.mu.Lock()
	defer l.mu.Unlock()
	damage := l.damage
	l.damage = nil
	return damage
}

func (l *Log) frame(stream int, position uint64) (store.Frame, error) {
	l.mu.Lock()
	i := slices.IndexFunc(l.cache, func(f store.Frame) bool { return f.Stream == stream && f.Position == position })
	if i >= 0 {
		defer l.mu.Unlock()
		return l.cache[i], nil
	}
	l.mu.Unlock()

	f, err := l.store.Frame(stream, position)
	if err != nil {
		return store.Frame{}, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cache = append(slices.Delete(l.cache, 0, max(0, len(l.cache)+1-cachedFrames)), f)
	return f, nil
}

// treeStorage implements ledger.Storage.
type treeStorage struct{ *Log }

func (s treeStorage) AppendHash(level int, index uint64, h ledger.Hash) error {
	return s.store.AppendHash(level, index, h)
}

func (s treeStorage) Hash(level int, index uint64) (ledger.Hash, error) {
	h, err := s.store.Hash(level, index)
	return h, s.Inspect(err)
}

func (s treeStorage) Leaves(first uint64, count int) ([]ledger.Hash, error) {
	leaves := make([]ledger.Hash, 0, count)
	for len(leaves) < count {
		next := first + uint64(len(leaves))
		index, encoded, err := s.Batch(next)
		if err != nil {
			return nil, err
		}
		entries, err := atomicbcast.BatchEntries(encoded)
		if err != nil {
			return nil, err
		}
		for e := range entries {
			if index >= next && len(leaves) < count {
				leaves = append(leaves, e.Leaf())
			}
			index++
		}
		if index <= next {
			return nil, fmt.Errorf("the index places entry %d in a batch that ends before it", next)
		}
	}
	return leaves, nil
}

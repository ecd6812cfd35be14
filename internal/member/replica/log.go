package replica

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/base"
	"github.com/pawl-bft/pawl/internal/member/store"
)

const (
	// cachedFrames lets a reader alternate between streams, as delivery does,
	// without reading a frame again for each of its batches.
	cachedFrames = 4
	// largeBatch is read alone, and checked by its client's signature. Its frame's
	// checksum would take reading many times as much.
	largeBatch = 64 << 10
	// damageReports bounds the damage that readers queue between two steps.
	damageReports = 1024
)

// Log reads the ordered entries out of the frames that hold them. It is safe for
// concurrent use.
type Log struct {
	store     *store.Store
	base      *base.Base // nil unless the cluster was restored
	tree      *ledger.Tree
	authentic func([]*atomicbcast.Batch) []bool

	mu     sync.Mutex
	cache  []excerpt
	damage []*store.DamageError
}

// excerpt is verified bytes of a frame's payload.
type excerpt struct {
	stream   int
	position uint64
	offset   int
	bytes    []byte
}

func (e excerpt) holds(run store.Run) bool {
	return e.stream == run.Stream && e.position == run.Position && e.offset <= run.Offset && run.Offset+run.Length <= e.offset+len(e.bytes)
}

// Tree returns the log's Merkle tree.
func (l *Log) Tree() *ledger.Tree { return l.tree }

// Batch returns the encoded batch that holds the entry at index, and the index of
// its first message. Damage is never returned as data, and gets mended.
func (l *Log) Batch(index uint64) (first uint64, encoded []byte, err error) {
	if l.base.Covers(index) {
		return l.base.Batch(index)
	}
	run, err := l.store.RunAt(index)
	if err != nil {
		return 0, nil, l.Inspect(err)
	}
	e, err := l.around(run)
	if err != nil {
		return 0, nil, l.Inspect(err)
	}
	if !e.holds(run) {
		return 0, nil, fmt.Errorf("the index places entry %d outside its frame", index)
	}
	return run.First, e.bytes[run.Offset-e.offset:][:run.Length], nil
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

// around returns an excerpt that should hold the run's batch.
func (l *Log) around(run store.Run) (excerpt, error) {
	l.mu.Lock()
	if i := slices.IndexFunc(l.cache, func(e excerpt) bool { return e.holds(run) }); i >= 0 {
		defer l.mu.Unlock()
		return l.cache[i], nil
	}
	l.mu.Unlock()

	e, err := l.read(run)
	if err != nil {
		return excerpt{}, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cache = append(slices.Delete(l.cache, 0, max(0, len(l.cache)+1-cachedFrames)), e)
	return e, nil
}

func (l *Log) read(run store.Run) (excerpt, error) {
	if run.Length >= largeBatch {
		encoded, err := l.store.Excerpt(run.Stream, run.Position, run.Offset, run.Length)
		if err == nil && l.signed(encoded) {
			return excerpt{run.Stream, run.Position, run.Offset, encoded}, nil
		}
	}
	f, err := l.store.Frame(run.Stream, run.Position)
	return excerpt{run.Stream, run.Position, 0, f.Payload}, err
}

func (l *Log) signed(encoded []byte) bool {
	b, err := atomicbcast.ParseBatch(encoded)
	return err == nil && l.authentic([]*atomicbcast.Batch{b})[0]
}

// treeStorage implements ledger.Storage.
type treeStorage struct{ *Log }

func (s treeStorage) AppendHash(level int, index uint64, h ledger.Hash) error {
	return s.store.AppendHash(level, index, h)
}

func (s treeStorage) Hash(level int, index uint64) (ledger.Hash, error) {
	if last := (index+1)<<level - 1; s.base.Covers(last) {
		return s.base.Hash(level, index)
	}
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

package store

import "fmt"

// keptNodes is how many nodes of each level pruning leaves to the left of the
// first entry, for the proofs of the entries after them.
const keptNodes = 256

const hashSize = 32

// level holds the Merkle nodes [first, end) of one height.
type level struct {
	first, end uint64
	nodes      *table // nil until the first node
}

// kept returns the first node that is not pruned when the log starts at an index.
func (l level) kept(height int, firstIndex uint64) uint64 {
	return min(max(l.first, max(firstIndex>>height, keptNodes)-keptNodes), l.end)
}

func (s *Store) peekLevel(height int) (l level) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if height >= 0 && height < len(s.levels) {
		l = s.levels[height]
		l.first = l.kept(height, s.meta.base.size())
	}
	return l
}

func (s *Store) startLevel(height int, first, end uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.levels) <= height {
		s.levels = append(s.levels, level{})
	}
	s.levels[height] = level{first, end, s.newTable(hashSize, hashesFile, uint64(height))}
}

// AppendHash stores a Merkle node. A level may start at any index, and must go
// on from there in order. Hashes are derived, as runs are.
func (s *Store) AppendHash(level int, index uint64, hash [32]byte) error {
	if err := s.Err(); err != nil {
		return err
	}
	if level < 0 || level > maxLevel || index >= maxNumber {
		return fmt.Errorf("node %d of level %d is out of range", index, level)
	}
	if level >= len(s.levels) || s.levels[level].nodes == nil {
		s.startLevel(level, index, index)
	}
	l := &s.levels[level]
	if index != l.end {
		return fmt.Errorf("node %d of level %d is out of order: the next is %d", index, level, l.end)
	}
	if err := l.nodes.put(index, hash[:]); err != nil {
		return s.fail(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	l.end++
	return nil
}

// Hash returns a Merkle node. It fails with ErrNotHeld, ErrPruned or a
// *DamageError.
func (s *Store) Hash(level int, index uint64) ([32]byte, error) {
	l := s.peekLevel(level)
	if index >= l.end {
		return [32]byte{}, ErrNotHeld
	}
	if index < l.first {
		return [32]byte{}, ErrPruned
	}
	b, err := l.nodes.get(index)
	if err == nil {
		return [32]byte(b), nil
	}
	if index < s.peekLevel(level).first {
		err = ErrPruned
	}
	return [32]byte{}, err
}

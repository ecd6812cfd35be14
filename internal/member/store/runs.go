package store

import (
	"errors"
	"fmt"
	"iter"
	"math"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

// Run says that the batch at Payload[Offset:Offset+Length] of a frame holds
// Count entries of the log, from index First.
type Run struct {
	First    uint64
	Count    int
	Stream   int
	Position uint64
	Offset   int
	Length   int
}

const runSize = 32

// Size returns the number of entries in the log, pruned ones included.
func (s *Store) Size() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.size
}

// FirstIndex returns the index of the first entry that is not pruned.
func (s *Store) FirstIndex() uint64 { return s.currentMeta().base.size() }

// AppendRun adds at least one entry at the end of the log. Runs are derived:
// Open forgets those after the recovery point, and replay appends them again.
func (s *Store) AppendRun(r Run) error {
	if err := s.Err(); err != nil {
		return err
	}
	if r.First != s.size || r.Count < 1 {
		return fmt.Errorf("a run of %d entries from %d does not extend a log of %d", r.Count, r.First, s.size)
	}
	var space [runSize]byte
	b := appendNumbers(space[:0], r.First, r.Position)
	for _, n := range [...]int{r.Count, r.Stream, r.Offset, r.Length} {
		if n < 0 || n > math.MaxInt32 {
			return fmt.Errorf("run %+v is out of range", r)
		}
		b = be.AppendUint32(b, uint32(n))
	}
	if err := s.runs.put(s.runCount, b); err != nil {
		return s.fail(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.runCount++
	s.size += uint64(r.Count)
	return nil
}

func (s *Store) runBounds() (first, end uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.meta.base.runs, s.runCount
}

func (s *Store) readRun(slot uint64) (Run, error) {
	b, err := s.runs.get(slot)
	if first, _ := s.runBounds(); slot < first {
		return Run{}, ErrPruned
	}
	if err != nil {
		return Run{}, err
	}
	field := func(i int) int { return int(be.Uint32(b[16+4*i:])) }
	return Run{First: be.Uint64(b), Position: be.Uint64(b[8:]), Count: field(0), Stream: field(1), Offset: field(2), Length: field(3)}, nil
}

// findRun is a binary search that steps over bad slots, so that damage costs
// only the entries that it touches.
func (s *Store) findRun(index uint64) (Run, uint64, error) {
	if index >= s.Size() {
		return Run{}, 0, ErrNotHeld
	}
	failure := ErrPruned
	for low, high := s.runBounds(); low < high && index >= s.FirstIndex(); {
		middle := low + (high-low)/2
		slot := middle
		r, err := s.readRun(slot)
		for ; diskerr.AsDamage(err) != nil && slot+1 < high; r, err = s.readRun(slot) {
			failure = err
			slot++
		}
		switch {
		case errors.Is(err, ErrPruned):
			low = slot + 1
		case diskerr.AsDamage(err) != nil:
			failure, high = err, middle
		case err != nil:
			return Run{}, 0, err
		case index < r.First:
			high = middle
		case index-r.First >= uint64(r.Count):
			low = slot + 1
		default:
			return r, slot, nil
		}
	}
	if index < s.FirstIndex() {
		failure = ErrPruned
	}
	return Run{}, 0, failure
}

// RunAt returns the run that holds an entry. It fails with ErrNotHeld,
// ErrPruned or a *DamageError.
func (s *Store) RunAt(index uint64) (Run, error) {
	r, _, err := s.findRun(index)
	return r, err
}

// Runs yields the run that holds an entry, and those after it up to the end of
// the log. It yields nothing for an index past the end. An error ends it.
func (s *Store) Runs(index uint64) iter.Seq2[Run, error] {
	return func(yield func(Run, error) bool) {
		r, slot, err := s.findRun(index)
		if errors.Is(err, ErrNotHeld) {
			return
		}
		for yield(r, err) && err == nil {
			slot++
			if _, end := s.runBounds(); slot >= end {
				return
			}
			r, err = s.readRun(slot)
		}
	}
}

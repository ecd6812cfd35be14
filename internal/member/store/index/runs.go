package index

import (
	"errors"
	"fmt"
	"math"
	"sync"

	"github.com/pawl-bft/pawl/internal/format/codec"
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

// RunSize is the size of an encoded run.
const RunSize = 32

// Runs holds the runs of the ordered log, one a slot, in order.
type Runs struct {
	table   *table
	scratch codec.Writer // the writer's

	mu sync.Mutex
	// The slots [first, end) hold the entries [firstEntry, size). Only the writer
	// changes end and size, so it reads them without the lock.
	first, end       uint64
	firstEntry, size uint64
}

// Slots returns the range of slots that are stored and not pruned.
func (rs *Runs) Slots() (first, end uint64) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return rs.first, rs.end
}

// Size returns the number of entries, pruned ones included.
func (rs *Runs) Size() uint64 {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return rs.size
}

func (rs *Runs) isPruned(index uint64) bool {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return index < rs.firstEntry
}

// Append adds at least one entry at the end.
func (rs *Runs) Append(r Run) error {
	if err := rs.table.folder.Err(); err != nil {
		return err
	}
	if r.First != rs.size || r.Count < 1 {
		return fmt.Errorf("a run of %d entries from %d does not extend a log of %d", r.Count, r.First, rs.size)
	}
	w := rs.scratch[:0]
	w.Uint64(r.First)
	w.Uint64(r.Position)
	for _, n := range [...]int{r.Count, r.Stream, r.Offset, r.Length} {
		if n < 0 || n > math.MaxInt32 {
			return fmt.Errorf("run %+v is out of range", r)
		}
		w.Uint32(uint32(n))
	}
	rs.scratch = w
	if err := rs.table.put(rs.end, w); err != nil {
		return rs.table.folder.Fail(err)
	}
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.end++
	rs.size += uint64(r.Count)
	return nil
}

// Read returns the run in a slot. It fails with ErrPruned or a *DamageError.
func (rs *Runs) Read(slot uint64) (Run, error) {
	b, err := rs.table.get(slot)
	// Asked after the read, since pruning may remove the file during it.
	if first, _ := rs.Slots(); slot < first {
		return Run{}, diskerr.ErrPruned
	}
	if err != nil {
		return Run{}, err
	}
	r := codec.NewReader(b)
	return Run{
		First: r.Uint64(), Position: r.Uint64(),
		Count: int(r.Uint32()), Stream: int(r.Uint32()), Offset: int(r.Uint32()), Length: int(r.Uint32()),
	}, nil
}

// At returns the run that holds an entry. It fails with ErrNotHeld, ErrPruned or
// a *DamageError.
//
// Its binary search steps over bad slots, so that damage costs only the entries
// that it touches.
func (rs *Runs) At(index uint64) (Run, error) {
	if index >= rs.Size() {
		return Run{}, diskerr.ErrNotHeld
	}
	failure := diskerr.ErrPruned
	for low, high := rs.Slots(); low < high && !rs.isPruned(index); {
		middle := low + (high-low)/2
		slot := middle
		r, err := rs.Read(slot)
		for diskerr.AsDamage(err) != nil && slot+1 < high {
			failure = err
			slot++
			r, err = rs.Read(slot)
		}
		switch {
		case errors.Is(err, diskerr.ErrPruned):
			low = slot + 1
		case diskerr.AsDamage(err) != nil:
			failure, high = err, middle
		case err != nil:
			return Run{}, err
		case index < r.First:
			high = middle
		case index-r.First >= uint64(r.Count):
			low = slot + 1
		default:
			return r, nil
		}
	}
	if rs.isPruned(index) {
		failure = diskerr.ErrPruned
	}
	return Run{}, failure
}

func (rs *Runs) restore(state State) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.end, rs.size = state.Runs, state.Entries
}

func (rs *Runs) prune(base State) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.first, rs.firstEntry = base.Runs, base.Entries
}

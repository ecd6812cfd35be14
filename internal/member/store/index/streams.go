package index

import (
	"maps"
	"slices"
	"sync"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
)

const (
	// MaxHole bounds how far past a stream's last frame another may be added,
	// since each position in between costs a slot.
	MaxHole = 1 << 20
	// LocationSize is the size of an encoded Location.
	LocationSize = 16
)

// Location says where a frame is in the write-ahead log. The zero Location is a
// hole: a position below the stream's last one that has no frame.
type Location struct {
	Record wal.Address
	Draft  wal.Address // if the record is a seal
}

// Draft is a payload that waits for its certificate.
type Draft struct {
	Position uint64
	At       wal.Address
}

// draftsAfter returns a new slice, since readers share the old one.
func draftsAfter(drafts []Draft, last uint64) (kept []Draft) {
	for _, d := range drafts {
		if d.Position > last {
			kept = append(kept, d)
		}
	}
	return kept
}

// Stream is one stream at one moment. It holds the positions in (Pruned, Last].
type Stream struct {
	Pruned, Last uint64
	// Drafts are those past Last, oldest first. The caller must not change them.
	Drafts []Draft

	locations *table // slot i holds position i+1
}

// Locate returns where a frame is. The position must be one that the stream holds.
func (st Stream) Locate(position uint64) (Location, error) {
	b, err := st.locations.get(position - 1)
	if err != nil {
		return Location{}, err
	}
	r := codec.NewReader(b)
	return Location{wal.Address(r.Uint64()), wal.Address(r.Uint64())}, nil
}

// Hole names the damage that a hole at a position is.
func (st Stream) Hole(position uint64) *diskerr.DamageError {
	name, offset := st.locations.place(position - 1)
	return &diskerr.DamageError{File: name, Offset: offset, Reason: "the log has no record of a frame"}
}

// Streams holds the locations of frames, in a table for each stream, and the
// locations of drafts, in memory.
type Streams struct {
	layout  layout
	scratch codec.Writer // the writer's

	// mu guards the map and its streams. Pruned is the only field that another
	// goroutine changes, so the writer reads the others without the lock.
	mu      sync.Mutex
	streams map[int]*stream
}

type stream struct {
	Stream
	// wasCut is set once a snapshot's cut has listed the stream.
	wasCut bool
}

// Numbers lists, in order, the streams that have been heard of.
func (ss *Streams) Numbers() []int {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	return slices.Sorted(maps.Keys(ss.streams))
}

// Get returns a stream as it is now, which is zero if there is none.
func (ss *Streams) Get(number int) Stream {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if st := ss.streams[number]; st != nil {
		return st.Stream
	}
	return Stream{}
}

// ensure returns a stream, making it if need be. It is for the writer.
func (ss *Streams) ensure(number int) *stream {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	st := ss.streams[number]
	if st == nil {
		st = &stream{Stream: Stream{locations: ss.layout.newTable(LocationSize, folder.Frames, uint64(number))}}
		ss.streams[number] = st
	}
	return st
}

// AddFrame makes a frame in the log visible, and drops the drafts that it passes.
// The positions that it skips become holes.
func (ss *Streams) AddFrame(number int, position uint64, l Location) error {
	st := ss.ensure(number)
	for hole := st.Last + 1; hole < position && position-hole <= MaxHole; hole++ {
		if err := ss.setLocation(st, hole, Location{}); err != nil {
			return err
		}
	}
	if err := ss.setLocation(st, position, l); err != nil {
		return err
	}
	ss.mu.Lock()
	defer ss.mu.Unlock()
	st.Last = max(st.Last, position)
	st.Drafts = draftsAfter(st.Drafts, st.Last)
	return nil
}

func (ss *Streams) setLocation(st *stream, position uint64, l Location) error {
	w := ss.scratch[:0]
	w.Uint64(uint64(l.Record))
	w.Uint64(uint64(l.Draft))
	ss.scratch = w
	return st.locations.put(position-1, w)
}

// AddDraft makes a draft in the log visible, unless a frame has passed it.
func (ss *Streams) AddDraft(number int, d Draft) {
	st := ss.ensure(number)
	ss.mu.Lock()
	defer ss.mu.Unlock()
	if d.Position > st.Last {
		st.Drafts = append(st.Drafts, d)
	}
}

func (ss *Streams) restore(states, base map[int]StreamState) {
	for number, state := range states {
		st := ss.ensure(number)
		st.Last, st.wasCut, st.Drafts = state.Last, state.WasCut, slices.Clone(state.Drafts)
		st.Pruned = min(base[number].Covered, st.Last)
	}
}

func (ss *Streams) prune(base map[int]StreamState) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	for number, st := range ss.streams {
		st.Pruned = max(st.Pruned, base[number].Covered)
	}
}

func (ss *Streams) tables() (tables []*table) {
	for _, number := range ss.Numbers() {
		tables = append(tables, ss.Get(number).locations)
	}
	return tables
}

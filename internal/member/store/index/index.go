// Package index holds a store's three indexes: where each frame of a stream lies
// in the write-ahead log, which part of which frame holds each entry, and the
// Merkle nodes over the entries.
//
// All three are derived data. They are synced only with a snapshot, and what came
// after it is written again by replay. One goroutine, the writer, changes them;
// any may read, sync and prune.
package index

import (
	"slices"

	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

// Set is the indexes of one folder.
type Set struct {
	Streams Streams
	Runs    Runs
	Hashes  Hashes
	perFile uint64
}

// State says how far each index reached at a snapshot.
type State struct {
	Entries uint64
	Runs    uint64
	Streams map[int]StreamState
	Levels  []Level // by height
}

// New returns empty indexes. The marker is the folder's secret, which seeds their
// checksums.
func New(d *folder.Folder, marker, slotsPerFile uint64) *Set {
	l := layout{d, marker, slotsPerFile}
	return &Set{
		Streams: Streams{layout: l, streams: map[int]*stream{}},
		Runs:    Runs{table: l.newTable(RunSize, folder.Runs)},
		Hashes:  Hashes{layout: l},
		perFile: slotsPerFile,
	}
}

// Restore takes up the state of a snapshot, in a log that starts at base.
func (s *Set) Restore(state, base State) {
	s.Streams.restore(state.Streams, base.Streams)
	s.Runs.restore(state)
	s.Hashes.restore(state.Levels)
}

// Prune moves the start of the log to base. Reads from before it then fail with
// ErrPruned, and the caller may remove the files that IsPruned names.
func (s *Set) Prune(base State) {
	s.Streams.prune(base.Streams)
	s.Runs.prune(base)
	s.Hashes.prune(base.Entries)
}

// IsPruned reports whether a file is part of an index and holds only slots from
// before base.
func (s *Set) IsPruned(f folder.File, base State) bool {
	n := f.Numbers
	endsBefore := func(part, slot uint64) bool { return part < slot/s.perFile }
	switch f.Kind {
	case folder.Frames:
		return n[0] <= folder.MaxStream && endsBefore(n[1], base.Streams[int(n[0])].Covered)
	case folder.Runs:
		return endsBefore(n[0], base.Runs)
	case folder.Hashes:
		return n[0] < uint64(len(base.Levels)) && endsBefore(n[1], base.Levels[n[0]].firstKept(int(n[0]), base.Entries))
	}
	return false
}

// Flush writes all buffered slots, without a sync. It is for the writer.
func (s *Set) Flush() error { return s.eachTable((*table).flush) }

// Sync makes durable what was flushed, except for the names of new files.
func (s *Set) Sync() error { return s.eachTable((*table).sync) }

func (s *Set) eachTable(do func(*table) error) error {
	for _, t := range slices.Concat([]*table{s.Runs.table}, s.Streams.tables(), s.Hashes.tables()) {
		if err := do(t); err != nil {
			return err
		}
	}
	return nil
}

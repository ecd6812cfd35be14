package store

import (
	"maps"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/store/index"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
)

// inventory says what the store held at the moment of a snapshot. Open takes one
// up and scans only the log after it; Prune makes one the start of the log. Unlike
// the manifest, it differs from member to member.
type inventory struct {
	manifest   *Manifest // nil at the start of an unpruned log
	end        wal.Address
	checkpoint []byte
	indexes    index.State
	// The frames and drafts that the cut does not cover are in the segments
	// from keepFrom and in the pinned ones. Pinning lets pruning pass a frame
	// that will never be ordered, such as the evidence against a member.
	// keepFrom is 0 if it is not known where they are.
	keepFrom uint64
	pinned   []uint64
}

// emptyInventory is the start of an unpruned log.
func emptyInventory() *inventory { return &inventory{end: wal.SegmentStart(1), keepFrom: 1} }

// takeInventory notes the present state for a snapshot, and writes out the indexes
// that it relies on, without a sync. It is for the writer.
func takeInventory(log *wal.Log, indexes *index.Set, m *Manifest, transferred bool) (*inventory, error) {
	streams, needed, err := indexes.Streams.Capture(m.Cut, transferred)
	if err != nil {
		return nil, err
	}
	_, runs := indexes.Runs.Slots()
	inv := &inventory{
		manifest:   m,
		end:        log.End(),
		checkpoint: log.Checkpoint(),
		indexes:    index.State{Entries: m.Size, Runs: runs, Streams: streams, Levels: indexes.Hashes.Capture()},
	}
	if !needed.Unknown {
		inv.keepFrom = inv.end.Segment()
		maps.DeleteFunc(needed.Segments, func(n uint64, _ bool) bool { return n >= inv.keepFrom })
		inv.pinned = slices.Sorted(maps.Keys(needed.Segments))
	}
	return inv, indexes.Flush()
}

// isOf reports whether this is the inventory of the snapshot at an instance.
func (inv *inventory) isOf(instance uint64) bool {
	return inv.manifest != nil && inv.manifest.Instance == instance
}

// keeps reports whether a log that starts at the inventory needs a segment.
func (inv *inventory) keeps(segment uint64) bool {
	return segment >= inv.keepFrom || slices.Contains(inv.pinned, segment)
}

// segments lists those that the inventory keeps and that start below limit.
func (inv *inventory) segments(limit wal.Address) []uint64 {
	list := slices.Clone(inv.pinned)
	for n := inv.keepFrom; wal.SegmentStart(n) < limit; n++ {
		list = append(list, n)
	}
	return list
}

func (inv *inventory) ref() snapshotRef {
	return snapshotRef{instance: inv.manifest.Instance, size: inv.manifest.Size, segment: inv.end.Segment()}
}

package store

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
)

// Options configure Open. A size left at 0 takes its default.
type Options struct {
	// Cluster and Member say whose folder this is.
	Cluster [32]byte
	Member  int
	// SegmentSize is the size at which a log file is ended: 64 MiB by default,
	// 1 GiB at most.
	SegmentSize int64
	// IndexSlots is the number of slots in an index file, 262,144 by default. A
	// folder keeps the value that it was made with.
	IndexSlots int
	// ChunkSize is the size of a snapshot's chunks, by default and at most
	// MaxChunkSize. It is part of a manifest, so all members must use the same.
	ChunkSize int
	// Rand gives a new folder its secret record marker. It is crypto/rand by
	// default; the simulator passes a seeded source.
	Rand io.Reader
	// Rebuild makes Open verify every index and repair what it can. It takes
	// time in proportion to the log, so set it only after a DamageError with
	// Derived set.
	Rebuild bool
	// ReadOnly opens a folder without writing to it, as on a full disk. Nothing is
	// repaired or synced. Runs and hashes that are appended stay in memory, a checkpoint
	// is dropped, and the caller must append nothing else.
	ReadOnly bool
}

const maxIndexSlots = 1 << 24

func (o Options) withDefaults() (Options, error) {
	o.SegmentSize = cmp.Or(o.SegmentSize, 64<<20)
	o.IndexSlots = cmp.Or(o.IndexSlots, 1<<18)
	o.ChunkSize = cmp.Or(o.ChunkSize, MaxChunkSize)
	if o.Rand == nil {
		o.Rand = rand.Reader
	}
	switch {
	case o.Member < 0 || o.Member > folder.MaxStream:
		return o, fmt.Errorf("member number %d is out of range", o.Member)
	case o.SegmentSize < 0 || o.SegmentSize > wal.MaxSegmentSize:
		return o, fmt.Errorf("segment size %d is out of range: use 1 to %d", o.SegmentSize, wal.MaxSegmentSize)
	case o.IndexSlots < 0 || o.IndexSlots > maxIndexSlots:
		return o, fmt.Errorf("%d index slots are out of range: use 1 to %d", o.IndexSlots, maxIndexSlots)
	case o.ChunkSize < 0 || o.ChunkSize > MaxChunkSize:
		return o, fmt.Errorf("chunk size %d is out of range: use 1 to %d", o.ChunkSize, MaxChunkSize)
	}
	return o, nil
}

// Report says what Open or Check found.
type Report struct {
	// Fresh is set if the folder was empty.
	Fresh bool
	// Snapshot is where recovery starts: restore it, then replay the frames after
	// its cut. If it is nil, replay from the first frames.
	Snapshot *Manifest
	// Stranded is set if Snapshot's body is damaged and the log does not reach
	// back to a sound one. Frames can be read and appended, but the state must
	// come from a transfer, of that snapshot or a later one.
	Stranded bool
	// RunsLost and HashesLost are set if that index is damaged below Snapshot, in a pruned
	// log whose replay cannot start early enough. The hashes can be computed again from the
	// entries, for RewriteHash. The runs cannot. With Stranded, only Check sets RunsLost.
	RunsLost, HashesLost bool
	// TornBytes counts the unsynced bytes dropped from the end of the log.
	TornBytes int64
	// Damage lists all else that was wrong, repaired or not.
	Damage []*DamageError

	// Only Check sets the rest. Cluster and Member say whose folder it is, unless
	// MetaLost says that it cannot be opened.
	Cluster  [32]byte
	Member   int
	MetaLost bool
}

// NeedsPeers reports whether mending the damage takes frames or a snapshot from elsewhere.
func (r Report) NeedsPeers() bool {
	return r.Stranded || slices.ContainsFunc(r.Damage, func(d *DamageError) bool {
		file, _ := folder.ParseName(d.File)
		return file.Kind == folder.Segment || (d.Stream != 0 && !d.Derived)
	})
}

// BelongsTo fails with ErrForeign, as Open does, if Check has found another's folder.
func (r Report) BelongsTo(cluster [32]byte, member int) error {
	if r.Fresh || r.MetaLost {
		return nil
	}
	return (&meta{cluster: r.Cluster, member: r.Member}).belongsTo(cluster, member)
}

// Package room keeps some of a member's disk from clients' messages.
//
// A cluster whose writes fail in the middle of an instance cannot tell a reader where
// its log ends, and cannot prune, since both take a few more writes. So a member stops
// taking messages early, and has two things to fall back on:
//
//   - The headroom is free space that the member does not fill. It costs nothing, and
//     holds whatever is under way when the disk becomes full.
//   - The reserve is a small file, for when another program takes the headroom.
package room

import (
	"errors"

	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// File is the reserve's name. Its content means nothing.
const File = "reserve"

// Each of these is at most the given share of a small disk.
const (
	// maxHeadroom holds the 48 MiB of unordered batches that members may have, twice over.
	maxHeadroom, headroomShare = 128 << 20, 8
	maxReserve, reserveShare   = 4 << 20, 32
	// Pruning frees only whole segments.
	maxSegment, segmentShare = 64 << 20, 32
)

const (
	// keptShare of the reserve outlasts Spend, for the file that commits a prune.
	keptShare = 16
	// queueShare of the free space may wait to be ordered. Each member admits batches
	// on its own, and all store them.
	queueShare = 8
	// probeSize is that of a frame with one message of the largest size.
	probeSize = 1 << 20
)

// Keeper watches one folder's disk. It is not safe for concurrent use.
type Keeper struct {
	folder vfs.FS
	space  vfs.Space
	full   bool
	// stocked is set once the reserve has been made, and until the disk is next full.
	// So a disk that fails writes while it claims to have room spends it only once.
	stocked bool
}

// New measures a folder's disk, and changes nothing.
func New(folder vfs.FS) *Keeper {
	k := &Keeper{folder: folder}
	k.Measure()
	return k
}

// share returns a part of the disk, up to most. A disk of unknown size counts as large.
func (k *Keeper) share(most, part int64) int64 {
	if k.space.Total == 0 {
		return most
	}
	return min(most, k.space.Total/part)
}

func (k *Keeper) headroom() int64 { return k.share(maxHeadroom, headroomShare) }
func (k *Keeper) reserve() int64  { return k.share(maxReserve, reserveShare) }

// SegmentSize returns the size of segment that suits the disk.
func (k *Keeper) SegmentSize() int64 { return k.share(maxSegment, segmentShare) }

// Measure looks at the disk again.
func (k *Keeper) Measure() {
	k.space = vfs.Measure(k.folder)
	k.full = k.Lacks() > 0 && (k.full || k.space.Free < k.headroom())
	k.stocked = k.stocked && !k.full
}

// Full reports that the member is to take no messages.
func (k *Keeper) Full() bool { return k.full }

// Lacks returns how many more bytes a full disk must have free. That is more than the
// headroom, so that neither the reserve nor the next message makes it full again.
func (k *Keeper) Lacks() int64 {
	if k.space.Total == 0 {
		return 0
	}
	return max(0, k.headroom()+2*k.reserve()-k.space.Free)
}

// Spare returns how many more bytes may be written before the disk is full, or -1 if its
// size is not known.
func (k *Keeper) Spare() int64 {
	switch {
	case k.space.Total == 0:
		return -1
	case k.full:
		return 0
	}
	return k.space.Free - k.headroom()
}

// Admits reports whether batches of that many bytes may wait to be ordered. It keeps
// a burst from running through the headroom of a small disk.
func (k *Keeper) Admits(waiting int64) bool {
	return k.space.Total == 0 || waiting <= k.space.Free/queueShare
}

// Stock makes the reserve, unless it is there or the disk is full.
func (k *Keeper) Stock() error {
	if k.stocked || k.full {
		return nil
	}
	k.stocked = true
	f, err := k.folder.Create(File)
	if err != nil {
		return err
	}
	return errors.Join(vfs.Allocate(f, k.reserve()), f.Close())
}

// Spend frees most of the reserve, and reports whether there was any to free.
func (k *Keeper) Spend() bool { return k.shrink(k.reserve() / keptShare) }

// SpendAll frees the rest.
func (k *Keeper) SpendAll() { k.shrink(0) }

// shrink ignores errors. The caller goes on as it would without a reserve.
func (k *Keeper) shrink(size int64) bool {
	f, err := k.folder.Open(File)
	if err != nil {
		return false
	}
	defer func() { _ = f.Close() }()
	was, err := f.Size()
	return err == nil && was > size && f.Truncate(size) == nil
}

// Probe checks that a frame of ordinary size would fit, whatever the disk says of itself.
func (k *Keeper) Probe() error {
	const name = "probe"
	f, err := k.folder.Create(name)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(make([]byte, probeSize), 0)
	return errors.Join(err, f.Close(), k.folder.Remove(name))
}

package replica

import (
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/codec"
	"github.com/pawl-bft/pawl/internal/store"
	"github.com/pawl-bft/pawl/internal/vfs"
)

// leisure is the fraction of a timeout for which the sync of a final decision waits,
// to share that of the next draft. The checkpoint needs only the voters.
const leisure = 16

// disk tracks what is durable. Two things wait for it: a draft, before the
// wormhole sees it, and a decision, before anything is signed or said about it.
// See finality for the one exception.
type disk struct {
	// durable is the last instance that the frames on disk would decide again.
	durable uint64
	// putOff is until when the decisions that no sync covers may wait for one.
	putOff time.Time
	// syncing is what the sync under way will make durable.
	syncing *syncPoint

	chores  []chore
	tending bool
}

type syncPoint struct {
	instance uint64
	draft    *draft
}

// chore is slow work that nothing urgent waits for. Chores run in order.
type chore struct {
	run func() error
	// then, if set, runs in the replica afterwards.
	then func()
	// snapshot, if set, is aborted if the chore never runs.
	snapshot *store.SnapshotWriter
}

func (r *Replica) stepDisk() {
	d, draft := &r.disk, r.signer.draft
	drafted, decided := draft != nil && !draft.durable, r.core.Decided() > d.durable
	if d.syncing == nil && (drafted || (decided && (len(r.untold) > 0 || r.due(d.putOff)))) {
		d.syncing, d.putOff, r.out.Sync = &syncPoint{instance: r.core.Decided(), draft: draft}, time.Time{}, true
	}
	if !d.tending && len(d.chores) > 0 {
		d.tending, r.out.Chore, d.chores[0].snapshot = true, d.chores[0].run, nil
	}
}

// Synced reports the end of Effects.Sync.
func (r *Replica) Synced(err error) {
	point := r.disk.syncing
	r.disk.syncing = nil
	if err != nil {
		r.fail(err)
		return
	}
	r.disk.durable = point.instance
	if point.draft != nil {
		point.draft.durable = true
	}
}

// Tended reports the end of Effects.Chore.
func (r *Replica) Tended(err error) {
	done := r.disk.chores[0]
	r.disk.chores, r.disk.tending = slices.Delete(r.disk.chores, 0, 1), false
	if err != nil {
		r.fail(err)
	} else if done.then != nil {
		done.then()
	}
}

func (r *Replica) later(c chore) {
	r.disk.chores = append(r.disk.chores, c)
	if len(r.disk.chores) == 1 {
		r.wake(r.now)
	}
}

// runChores does the chores on the spot, during recovery.
func (r *Replica) runChores() {
	for len(r.disk.chores) > 0 && r.err == nil {
		r.disk.chores[0].snapshot = nil
		r.Tended(r.disk.chores[0].run())
	}
}

const unfinishedSuffix = ".new"

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// writeFile replaces a small checksummed file, atomically and durably.
func writeFile(folder vfs.FS, name string, content []byte) error {
	var w codec.Writer
	w.Bytes(content)
	w.Uint(uint64(crc32.Checksum(content, castagnoli)))
	f, err := folder.Create(name + unfinishedSuffix)
	if err != nil {
		return err
	}
	if err = f.Truncate(0); err == nil {
		_, err = f.WriteAt(w, 0)
	}
	if err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err != nil {
		return err
	}
	if err := folder.Rename(name+unfinishedSuffix, name); err != nil {
		return err
	}
	return folder.SyncDir()
}

// readFile returns what writeFile wrote, or nil if there is no such file.
func readFile(folder vfs.FS, name string) (content []byte, err error) {
	f, err := folder.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	b, err := io.ReadAll(io.NewSectionReader(f, 0, size))
	if err != nil {
		return nil, err
	}
	rd := codec.NewReader(b)
	content = rd.Bytes(len(b))
	if rd.Uint() != uint64(crc32.Checksum(content, castagnoli)) || rd.Close() != nil {
		return nil, &store.DamageError{File: name, Reason: "its checksum is wrong; remove it while the other members are ordering"}
	}
	return content, nil
}

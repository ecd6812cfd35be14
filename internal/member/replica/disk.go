package replica

import (
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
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

	jobs    []job
	tending bool
}

type syncPoint struct {
	instance uint64
	draft    *draft
}

// job is slow work that nothing urgent waits for. Chores run in order.
type job struct {
	run func() error
	// then, if set, runs in the replica afterwards.
	then func()
	// snapshot, if set, is aborted if the job never runs.
	snapshot *store.SnapshotWriter
}

func (r *Replica) stepDisk() {
	d, draft := &r.disk, r.signer.draft
	drafted, decided := draft != nil && !draft.durable, r.core.Decided() > d.durable
	if d.syncing == nil && (drafted || (decided && (len(r.untold) > 0 || r.due(d.putOff)))) {
		d.syncing, d.putOff, r.out.Sync = &syncPoint{instance: r.core.Decided(), draft: draft}, time.Time{}, true
	}
	if !d.tending && len(d.jobs) > 0 {
		d.tending, r.out.Job, d.jobs[0].snapshot = true, d.jobs[0].run, nil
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

// JobDone reports the end of Effects.Job.
func (r *Replica) JobDone(err error) {
	done := r.disk.jobs[0]
	r.disk.jobs, r.disk.tending = slices.Delete(r.disk.jobs, 0, 1), false
	if err != nil {
		r.fail(err)
	} else if done.then != nil {
		done.then()
	}
}

func (r *Replica) later(c job) {
	r.disk.jobs = append(r.disk.jobs, c)
	if len(r.disk.jobs) == 1 {
		r.wake(r.now)
	}
}

// runJobs does the jobs on the spot, during recovery.
func (r *Replica) runJobs() {
	for len(r.disk.jobs) > 0 && r.err == nil {
		r.disk.jobs[0].snapshot = nil
		r.JobDone(r.disk.jobs[0].run())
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

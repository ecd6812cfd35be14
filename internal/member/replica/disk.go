package replica

import (
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/member/signing"
)

// Where decisions are final, the sync of one is delayed by up to Timeout/syncDelay, so
// that the next draft's sync covers it. The checkpoint needs only the voters.
const syncDelay = 16

// disk tracks what is durable. Two things wait for it: a draft, before the
// wormhole sees it, and a decision, before anything is signed or said about it.
// See finality for the one exception.
type disk struct {
	// durable is the last instance that the frames on disk would decide again.
	durable uint64
	// delayed is until when the decisions that no sync covers may wait for one.
	delayed time.Time
	// While syncing, a sync is under way that will make the instance covered durable.
	syncing bool
	covered uint64

	// jobs holds the running job, if there is one, and those that wait for it.
	jobs    []job
	running bool

	// full is set while the member refuses clients' messages.
	full bool
	// rehashDue is set if lost hashes cannot be computed until frames have been mended.
	rehashDue bool
}

// job is slow work on the disk that nothing urgent waits for. Jobs run in order.
type job struct {
	run func() error
	// then, if set, runs in the replica afterwards.
	then func()
	// abort, if set, runs in its place if the replica is closed first.
	abort func()
}

func (d *disk) delaySync(until time.Time) {
	if d.delayed.IsZero() {
		d.delayed = until
	}
}

func (d *disk) idle() bool { return !d.syncing && len(d.jobs) == 0 }

func (d *disk) startJob() func() error {
	d.running, d.jobs[0].abort = true, nil
	return d.jobs[0].run
}

func (d *disk) abortJobs() {
	for _, j := range d.jobs {
		if j.abort != nil {
			j.abort()
		}
	}
}

func (r *Replica) stepDisk() {
	d := &r.disk
	drafted, decided := ownStream{r}.state() == signing.Syncing, r.core.Decided() > d.durable
	if !d.syncing && (drafted || (decided && (r.agreements.waiting() || r.out.Due(r.now, d.delayed)))) {
		d.syncing, d.covered, d.delayed = true, r.core.Decided(), time.Time{}
		r.signing.SyncBegun()
		r.out.Sync = true
	}
	if !d.running && len(d.jobs) > 0 {
		r.out.Job = d.startJob()
	}
}

// Synced reports the end of Effects.Sync.
func (r *Replica) Synced(err error) {
	r.disk.syncing = false
	if err != nil {
		r.fail(err)
		return
	}
	r.disk.durable = r.disk.covered
	r.signing.Synced()
}

// JobDone reports the end of Effects.Job.
func (r *Replica) JobDone(err error) {
	done := r.disk.jobs[0]
	r.disk.jobs, r.disk.running = slices.Delete(r.disk.jobs, 0, 1), false
	if err != nil {
		r.fail(err)
	} else if done.then != nil {
		done.then()
	}
}

func (r *Replica) later(j job) {
	if r.cfg.Store.ReadOnly {
		return
	}
	r.disk.jobs = append(r.disk.jobs, j)
	if len(r.disk.jobs) == 1 {
		r.out.Wake(r.now)
	}
}

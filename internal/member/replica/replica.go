// Package replica is one whole member, as a deterministic state machine. It joins the
// atomic broadcast, which it calls the core, to the store, the Merkle tree and the
// application, and to the smaller machines of the neighbouring packages.
//
// It has no goroutine, clock or socket. It writes to its store directly, since a
// write only reaches the page cache. Whatever can take long, or be overtaken by a
// crash, comes out as an effect: syncing, signing, sending. Package node carries
// the effects out for real, and the simulator under a seed.
package replica

import (
	"errors"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/member/barrier"
	"github.com/pawl-bft/pawl/internal/member/cosign"
	"github.com/pawl-bft/pawl/internal/member/epoch"
	"github.com/pawl-bft/pawl/internal/member/mending"
	"github.com/pawl-bft/pawl/internal/member/peers"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/internal/member/signing"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/member/vouching"
)

// Step returns these when the replica must be closed and opened again.
var (
	// ErrReopen follows a state transfer.
	ErrReopen = errors.New("a snapshot was installed")
	// ErrRebuild asks for store.Options.Rebuild.
	ErrRebuild = errors.New("an index or a snapshot is damaged")
)

// ErrLeftOut is Step's error for a waived member that has decided beyond a restart.
var ErrLeftOut = restart.ErrLeftOut

// stepDecisions bounds one step, so that catching up does not starve the rest.
const stepDecisions = 64

// Replica is one member. Only Decode, Log and Store may be used concurrently with
// the other methods.
type Replica struct {
	cfg     Config
	cluster [32]byte
	folder  vfs.FS
	store   *store.Store
	log     *Log
	decoder *decoder

	// The replicated state: a function of the decided cuts alone.
	core     *atomicbcast.Machine
	epochs   *epoch.Table
	results  results
	schedule schedule
	// own is this member's stream, or 0 if it has no seat. halted is set while the
	// core may not decide.
	own    int
	halted bool

	peers       peers.List
	records     *records
	disk        disk
	finality    finality
	agreements  agreements
	intake      intake
	signing     *signing.Machine
	doubt       *doubter
	restart     *restart.Machine
	rejoin      *restart.Rejoin
	checkpoints *cosign.Machine
	vouching    *vouching.Machine
	divergence  *comparer
	transfer    *fetcher
	mending     *mending.Machine
	barrier     *barrier.Machine

	// reportDue is set when the peers are to get a new report.
	reportDue bool
	// published is the size of the last checkpoint that was in Effects.Cosigned.
	published uint64
	// now is the time of the latest step, and advanced that of the last decision.
	now, advanced time.Time
	out           Effects
	err           error
}

// Close closes the store. No effect may be under way.
func (r *Replica) Close() error {
	r.disk.abortJobs()
	return r.store.Close()
}

// Log returns the ordered log, for readers.
func (r *Replica) Log() *Log { return r.log }

// Store returns the store, for Effects.Sync and for scrubbing.
func (r *Replica) Store() *store.Store { return r.store }

// Step returns what follows from the events so far. Call it after each run of
// them, and at Effects.Again. After an error the replica can only be closed.
//
// Four orders matter for safety:
//
//   - The folder is judged before order stores a peer's frame, which could make an old
//     folder look new, and again before the restart rests on it.
//   - The restart comes after order, and nothing decides after it. So a latch names
//     the last decided instance, and order halts the core before it runs again.
//   - The disk comes after everything that writes frames or drafts. A sync counts as
//     covering the decisions and the draft that exist when it is asked for.
//   - The report comes last, and a step that fails returns no message. So a report
//     never tells of a latch or a signature that could not be stored.
//
// The rest is arranged to save steps. Mending, signing and the barrier go before
// order, which uses what they provide, and whatever is signed goes before the report.
func (r *Replica) Step(now time.Time) (Effects, error) {
	r.now = now
	r.stepMending()
	if !r.transfer.Stranded() {
		r.signed(r.signing.Step(now, r.signingView()))
	}
	r.doubt.step()
	r.stepBarrier()
	if r.order() {
		r.out.Wake(now)
	}
	r.doubt.step()
	r.stepRestart()
	r.stepDisk()
	r.stepCheckpoints()
	r.out.Agreed = r.agreements.durable(r.disk.durable)
	r.stepHandover()
	r.divergence.step()
	r.stepPruning()
	r.transfer.step()
	r.doubt.warnings.step(r)
	r.stepReport()
	if r.err != nil {
		return Effects{Out: step.Out{Events: r.out.Events}}, r.err
	}
	out := r.out
	r.out = Effects{}
	return out, nil
}

// fail keeps the first error, for Step to return.
func (r *Replica) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

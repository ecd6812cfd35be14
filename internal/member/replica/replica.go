// Package replica is one whole member, as a deterministic state machine: atomic
// broadcast joined to the store, the Merkle tree, the application, checkpoints,
// snapshots, state transfer and membership.
//
// It has no goroutine, clock or socket. It writes to its store directly, since a
// write only reaches the page cache. Whatever can take long, or be overtaken by a
// crash, comes out as an effect: syncing, signing, sending. Package node carries
// the effects out for real, and the simulator under a seed.
package replica

import (
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/wormhole"
)

// Step returns these when the replica must be closed and opened again.
var (
	// ErrReopen follows a state transfer.
	ErrReopen = errors.New("a snapshot was installed")
	// ErrRebuild asks for store.Options.Rebuild.
	ErrRebuild = errors.New("an index or a snapshot is damaged")
)

const (
	// stepDecisions bounds one step, so that catching up does not starve the rest.
	stepDecisions = 64
	// stuckTimeouts is how many timeouts must pass without progress before the
	// replica stops believing that what peers claim to hold will arrive.
	stuckTimeouts = 8
)

// Config describes one member.
type Config struct {
	// Chain is the first roster, and any handovers known beforehand.
	Chain roster.Chain
	// Member and Key say who this is. A member that was added later follows the
	// log in silence up to the change that seats it.
	Member int
	Key    roster.Key
	// Sign signs with the node key. Verify checks signatures, but for those of
	// clients' batches if VerifyBatches is set.
	Sign          func(statement []byte) []byte
	Verify        roster.Verify
	VerifyBatches func(cluster [32]byte, batches []*atomicbcast.Batch) []bool
	// Verifier returns the public side of a member's wormhole.
	Verifier func(kind string, identity []byte) (wormhole.Verifier, error)
	// Coin flips an unpredictable coin.
	Coin func() bool

	// Application must be in its initial state. ClientName writes a key as the
	// application is to see it.
	Application app.Application
	ClientName  func(roster.Key) string

	// Timeout is the muteness detector's base, and the unit of all other waits.
	Timeout time.Duration
	// SnapshotInterval is the least weight between snapshots. It must be the
	// same on all members.
	SnapshotInterval uint64
	// Retain is how many of the latest messages to keep at least, or 0 for all.
	Retain uint64
	// Store's Cluster and Member are filled in by Open.
	Store store.Options
}

// Replica is one member. Only Decode, Log and Store may be used concurrently with
// the other methods.
type Replica struct {
	cfg     Config
	cluster [32]byte
	fs      vfs.FS
	store   *store.Store
	log     *Log

	// The replicated state: a function of the decided cuts alone.
	core    *atomicbcast.Machine
	seating seating
	results results

	records     records
	peers       []*peer
	intake      atomic.Pointer[intake]
	disk        disk
	signer      signer
	finality    finality
	checkpoints checkpoints
	snapshots   snapshots
	transfer    transfer
	mender      mender
	blackout    blackout
	rejoin      rejoin
	gossip      gossip
	waste       map[int]int
	untold      []untold

	now time.Time
	// advanced is when the last instance was decided.
	advanced time.Time
	out      Effects
	err      error
}

// Open recovers a member from its folder: it restores the latest snapshot and
// replays the frames after it.
func Open(fs vfs.FS, cfg Config, now time.Time) (*Replica, error) {
	r := &Replica{cfg: cfg, cluster: cfg.Chain[0].Roster.Cluster, fs: fs, now: now, advanced: now, waste: map[int]int{}}
	cfg.Store.Cluster, cfg.Store.Member = r.cluster, cfg.Member
	var report store.Report
	var err error
	if r.store, report, err = store.Open(fs, cfg.Store); err != nil {
		return nil, err
	}
	r.log = &Log{store: r.store, authentic: r.authentic}
	if err := r.recover(report); err != nil {
		return nil, errors.Join(err, r.store.Close())
	}
	return r, nil
}

func (r *Replica) recover(report store.Report) error {
	if report.TornBytes > 0 {
		r.note(Info, "dropped %d bytes that a crash left half written", report.TornBytes)
	}
	for _, damage := range report.Damage {
		r.damaged(damage)
	}
	if err := r.loadRecords(); err != nil {
		return err
	}
	var body io.Reader
	if report.Stranded {
		r.transfer.stranded = report.Snapshot.Instance
	} else if report.Snapshot != nil {
		var err error
		if body, err = r.store.ReadSnapshot(report.Snapshot.Instance); err != nil {
			return err
		}
	}
	if err := r.restore(report.Snapshot, body); err != nil {
		return fmt.Errorf("restore the latest snapshot: %w", err)
	}
	for r.err == nil && r.order() {
		// Replay needs none of these, and they would pile up.
		r.out.Read, r.out.Decisions = nil, nil
		r.runJobs()
	}
	// Open has synced all that the replay read.
	r.disk.durable = r.core.Decided()
	r.recallVote()
	r.adopt(r.store.Checkpoint())
	r.out.Read, r.out.Decisions, r.out.Reset = nil, nil, false
	return r.err
}

// Close closes the store. No effect may be under way.
func (r *Replica) Close() error {
	for _, c := range r.disk.jobs {
		if c.snapshot != nil {
			c.snapshot.Abort()
		}
	}
	return r.store.Close()
}

// Log returns the ordered log, for readers.
func (r *Replica) Log() *Log { return r.log }

// Store returns the store, for Effects.Sync and for scrubbing.
func (r *Replica) Store() *store.Store { return r.store }

// Step returns what follows from the events so far. Call it after each run of
// them, and at Effects.Again. After an error the replica can only be closed.
func (r *Replica) Step(now time.Time) (Effects, error) {
	r.now = now
	r.stepMender()
	r.stepSigner()
	if r.order() {
		r.wake(now)
	}
	r.stepRejoin()
	r.stepBlackout()
	r.stepDisk()
	r.stepCheckpoints()
	r.tellAgreements()
	r.stepHandover()
	r.stepSnapshots()
	r.stepTransfer()
	r.stepGossip()
	if r.err != nil {
		return Effects{Events: r.out.Events}, r.err
	}
	out := r.out
	r.out = Effects{}
	return out, nil
}

// order steps the core, and reports whether it stopped with more to do.
func (r *Replica) order() (more bool) {
	for range stepDecisions {
		if r.obeyRestart(); r.err != nil {
			return false
		}
		fed := r.feed()
		e := r.core.Step(r.now, r.mayDraft())
		r.keep(e)
		if e.Decision != nil {
			r.apply(e.Decision)
			continue
		}
		r.carry(e)
		if !fed && len(e.Read) == 0 {
			r.intake.Load().publish(r.core)
			return false
		}
	}
	r.intake.Load().publish(r.core)
	return r.err == nil
}

// fail keeps the first error, for Step to return.
func (r *Replica) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

// wake asks for a step at t at the latest.
func (r *Replica) wake(t time.Time) {
	if !t.IsZero() && (r.out.Again.IsZero() || t.Before(r.out.Again)) {
		r.out.Again = t
	}
}

// due reports whether t has come, and otherwise asks for a step then.
func (r *Replica) due(t time.Time) bool {
	if r.now.Before(t) {
		r.wake(t)
		return false
	}
	return true
}

func (r *Replica) timeouts(n int) time.Duration { return time.Duration(n) * r.cfg.Timeout }

func (r *Replica) tree() *ledger.Tree { return r.log.tree }

package replica

import (
	"errors"
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/member/barrier"
	"github.com/pawl-bft/pawl/internal/member/base"
	"github.com/pawl-bft/pawl/internal/member/cosign"
	"github.com/pawl-bft/pawl/internal/member/doubt"
	"github.com/pawl-bft/pawl/internal/member/mending"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/internal/member/signing"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/member/vouching"
)

// Open recovers a member from its folder: it restores the latest snapshot and
// replays the frames after it.
func Open(folder vfs.FS, cfg Config, now time.Time) (*Replica, error) {
	return OpenWithBase(folder, nil, cfg, now)
}

// OpenWithBase is Open for a cluster that may have been restored. old is the base in the
// same folder, or nil. It outlives the replica, as the folder does.
func OpenWithBase(folder vfs.FS, old *base.Base, cfg Config, now time.Time) (*Replica, error) {
	cluster := cfg.Chain[0].Roster.Cluster
	cfg.Store.Cluster, cfg.Store.Member = cluster, cfg.Member
	if !cfg.Store.ReadOnly {
		if err := doubt.MarkNew(folder, cfg.Unused); err != nil {
			return nil, err
		}
	}
	opened, report, err := store.Open(folder, cfg.Store)
	if err != nil {
		return nil, err
	}
	r := &Replica{
		cfg: cfg, cluster: cluster, folder: folder, store: opened, now: now, advanced: now,
		decoder:     &decoder{cluster: cluster, verify: cfg.Verify, verifyBatches: cfg.VerifyBatches},
		signing:     signing.New(cfg.Member, cfg.Timeout),
		rejoin:      restart.NewRejoin(restart.RejoinConfig{Cluster: cluster, Member: cfg.Member, Key: cfg.Key, Sign: cfg.Sign, Timeout: cfg.Timeout}),
		checkpoints: cosign.New(cosign.Config{Cluster: cluster, Member: cfg.Member, Key: cfg.Key, Sign: cfg.Sign, Verify: cfg.Verify}),
		vouching:    vouching.New(vouching.Config{Member: cfg.Member, Key: cfg.Key, Sign: cfg.Sign, Verify: cfg.Verify, Retain: cfg.Retain}),
		barrier:     barrier.New(barrier.Config{Cluster: cluster, Key: cfg.Key, Sign: cfg.Sign, Coin: cfg.Coin}),
	}
	r.log = &Log{store: opened, base: old, authentic: r.decoder.authentic}
	r.mending = mending.New(cfg.Timeout, storedFrames{r})
	r.transfer = newFetcher(r, report)
	if err := r.recover(report); err != nil {
		return nil, errors.Join(err, opened.Close())
	}
	return r, nil
}

func (r *Replica) recover(report store.Report) (err error) {
	if report.TornBytes > 0 {
		r.out.Note(step.Info, "dropped %d bytes that a crash left half written", report.TornBytes)
	}
	for _, damage := range report.Damage {
		r.out.Merge(r.mending.Damaged(damage).Out)
	}
	r.records, err = loadRecords(r.folder, r.cfg, &r.out.Out)
	if err != nil {
		return fmt.Errorf("read the membership records: %w", err)
	}
	r.restart = restart.New(restart.Config{Member: r.cfg.Member, Sign: r.cfg.Sign, Verify: r.cfg.Verify}, r.records.Pending)
	r.doubt, err = newDoubter(r)
	if err != nil {
		return err
	}
	agreed := func(t atomicbcast.Topic) bool {
		_, ok := r.core.Agreed(t)
		return ok
	}
	r.intake.accounts, err = loadAccounts(r.folder, r.cfg, agreed, &r.out.Out)
	if err != nil {
		return err
	}
	snapshot := report.Snapshot
	if report.Stranded {
		snapshot = nil
	}
	r.divergence, err = newComparer(r, snapshot)
	if err != nil {
		return err
	}
	if err := r.divergence.restore(snapshot); err != nil {
		return err
	}
	if err := r.mendFiles(report); err != nil {
		return err
	}
	news := len(r.out.Events)
	for r.err == nil && r.order() {
		// Replay needs none of these, and they would pile up.
		r.out.Read, r.out.Decisions = nil, nil
		for len(r.disk.jobs) > 0 && r.err == nil {
			r.JobDone(r.disk.startJob()())
		}
	}
	// The operator was told of all this when it happened.
	r.out.Retract(news)
	// Opening the store has synced all that the replay read.
	r.disk.durable = r.core.Decided()
	if r.own != 0 && r.epochs.AllJournaled() {
		r.finality.recall(r.core.Decided()+1, r.core.OwnVotes(), ownStream{r}.Drafts())
	}
	r.adopt(r.store.Checkpoint())
	r.out.Read, r.out.Decisions, r.out.Reset = nil, nil, false
	return r.err
}

package replica

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/epoch"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/member/waste"
)

// A snapshot has the first release's version until a feature is on. Version 2 ends the
// replica's state with the features.
const plainSnapshot, snapshotWithFeatures = 1, 2

var errStateRefused = errors.New("the application refuses its state")

// schedule has all members take snapshots at the same instances, so that they can
// vouch for each other's.
type schedule struct {
	// weight has been ordered since the last snapshot, which was of that length.
	weight, length uint64
	// unlisted is the first epoch whose new streams no snapshot's cut has listed.
	unlisted uint64
	// first is set while a restored cluster has taken none.
	first bool
}

// due counts a decision. The interval grows with the state, which keeps snapshots to
// a fixed share of the writes.
func (s *schedule) due(d *atomicbcast.Decision, interval uint64) bool {
	s.weight += uint64(d.Weight)
	return s.first || s.weight >= max(interval, 2*s.length)
}

func (r *Replica) takeSnapshot() {
	w, err := r.store.CreateSnapshot()
	if err != nil {
		r.fail(err)
		return
	}
	manifest, err := r.writeSnapshot(w)
	if err != nil {
		w.Abort()
		r.fail(fmt.Errorf("take a snapshot: %w", err))
		return
	}
	r.schedule = schedule{length: manifest.Length, unlisted: r.epochs.Epoch() + 1}
	r.divergence.Took(manifest)
	// Replay will start from here, so the waste so far must be on disk first.
	if debts := r.intake.accounts.Save(); debts != nil {
		r.later(job{run: func() error { return twin.Write(r.folder, waste.File, debts) }})
	}
	r.later(job{run: w.Commit, abort: w.Abort, then: func() { r.vouch(manifest) }})
}

// writeSnapshot writes the length of the replica's own state in eight bytes, that
// state, and then the application's.
func (r *Replica) writeSnapshot(w *store.SnapshotWriter) (store.Manifest, error) {
	var state codec.Writer
	features := r.epochs.Features()
	if len(features) > 0 {
		state.Uint(snapshotWithFeatures)
	} else {
		state.Uint(plainSnapshot)
	}
	state.Bytes(r.core.Snapshot())
	r.epochs.Encode(&state)
	r.results.write(&state)
	if len(features) > 0 {
		features.Encode(&state)
	}

	// A bufio.Writer keeps its first error for Flush.
	out := bufio.NewWriter(w)
	_, _ = out.Write(binary.BigEndian.AppendUint64(nil, uint64(len(state))))
	_, _ = out.Write(state)
	if err := errors.Join(r.cfg.Application.Snapshot(out), out.Flush()); err != nil {
		return store.Manifest{}, err
	}
	tree := r.log.tree
	info := store.SnapshotInfo{Instance: r.core.Decided(), Size: tree.Size(), Cut: map[int]uint64{}, Frontier: tree.Frontier().Bytes()}
	// The store takes a stream for finished once a cut has listed it and a later
	// one does not. So one that came and went since the last is listed too.
	for s := range r.epochs.Streams() {
		if s.In(r.epochs.Epoch()) || s.FirstEpoch() >= r.schedule.unlisted {
			head, _ := r.core.Ordered(s.Number)
			info.Cut[s.Number] = head.Position
		}
	}
	return w.Finish(info)
}

// restore sets up the replicated state from a snapshot, or from nothing if that is nil.
func (r *Replica) restore(manifest *store.Manifest) (err error) {
	cfg := epoch.Config{Verifier: r.cfg.Verifier, Verify: r.cfg.Verify, Founding: r.cfg.Founding, Convicted: func(stream int) bool {
		_, convicted := r.core.Ordered(stream)
		return convicted
	}}
	if manifest == nil {
		var treeErr error
		r.epochs, err = epoch.New(cfg, r.cfg.Chain[0].Roster)
		r.log.tree, treeErr = ledger.NewTree(treeStorage{r.log}, ledger.Frontier{}, ledger.Frontier{})
		if err := cmp.Or(err, treeErr); err != nil {
			return err
		}
		core, err := r.inherit()
		if err := cmp.Or(err, adoptFeatures(r.cfg, r.cfg.Founding)); err != nil {
			return err
		}
		r.rebuild(core)
		return r.err
	}
	core, err := r.readSnapshot(manifest, cfg)
	if err != nil {
		return err
	}
	base, baseErr := r.firstFrontier()
	current, err := ledger.ParseFrontier(manifest.Frontier)
	if err := cmp.Or(baseErr, err); err != nil {
		return err
	}
	r.log.tree, err = ledger.NewTree(treeStorage{r.log}, base, current)
	if err != nil {
		return err
	}
	r.rebuild(core)
	if r.err != nil {
		return r.err
	}
	r.schedule = schedule{length: manifest.Length, unlisted: r.epochs.Epoch() + 1}
	if current.Size > 0 {
		r.checkpoints.Add(manifest.Instance, r.log.tree.Checkpoint(), r.epochs.SignersOf(current.Size), false)
	}
	r.recallSnapshots()
	return nil
}

// readSnapshot returns the core's part of the state, and restores the rest.
func (r *Replica) readSnapshot(manifest *store.Manifest, cfg epoch.Config) (core []byte, err error) {
	body, err := r.store.ReadSnapshot(manifest.Instance)
	if err != nil {
		return nil, err
	}
	own, err := readOwnState(body, manifest.Length, cfg)
	if err != nil {
		return nil, err
	}
	core, r.epochs, r.results = own.core, own.epochs, own.results
	if err := checkSnapshotFeatures(r.cfg, r.epochs.Features()); err != nil {
		return nil, err
	}
	if err := r.cfg.Application.Restore(body); err != nil {
		return nil, fmt.Errorf("%w: %w", errStateRefused, err)
	}
	return core, adoptFeatures(r.cfg, r.epochs.Features())
}

// baseFrontier returns the tree's frontier at the first entry that is not pruned.
func baseFrontier(held *store.Store) (ledger.Frontier, error) {
	if base := held.Base(); base.Instance > 0 {
		return ledger.ParseFrontier(base.Frontier)
	}
	return ledger.Frontier{}, nil
}

// ownState is the part of a snapshot that comes before the application's.
type ownState struct {
	core    []byte
	epochs  *epoch.Table
	results results
}

// readOwnState leaves the body, which has that size, at the application's part.
func readOwnState(body io.Reader, size uint64, cfg epoch.Config) (own ownState, err error) {
	var length uint64
	if err := binary.Read(body, binary.BigEndian, &length); err != nil {
		return own, err
	}
	state, err := io.ReadAll(io.LimitReader(body, int64(min(length, size))))
	if err != nil {
		return own, err
	}
	rd := codec.NewReader(state)
	version := rd.Uint()
	if version != plainSnapshot && version != snapshotWithFeatures {
		return own, fmt.Errorf("version %d, where this release reads up to %d: run the release that wrote it", version, snapshotWithFeatures)
	}
	own.core = rd.Bytes(len(state))
	own.epochs = epoch.Decode(cfg, rd)
	own.results.restore(rd)
	if version == snapshotWithFeatures {
		own.epochs.DecodeFeatures(rd)
	}
	return own, rd.Close()
}

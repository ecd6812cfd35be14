package replica

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/store"
)

const snapshotVersion = 1

// snapshotIfDue takes a snapshot at the same instances on all members, so that
// they can vouch for each other's. The interval grows with the state, which keeps
// snapshots to a fixed share of the writes.
func (r *Replica) snapshotIfDue(d *atomicbcast.Decision) {
	s := &r.snapshots
	if s.weight += uint64(d.Weight); s.weight < max(r.cfg.SnapshotInterval, 2*s.length) || r.err != nil {
		return
	}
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
	s.weight, s.length = 0, manifest.Length
	r.later(job{run: w.Commit, snapshot: w, then: func() { r.vouch(manifest) }})
}

// writeSnapshot writes the length of the replica's own state in eight bytes, that
// state, and then the application's.
func (r *Replica) writeSnapshot(w *store.SnapshotWriter) (store.Manifest, error) {
	var state codec.Writer
	state.Uint(snapshotVersion)
	state.Bytes(r.core.Snapshot())
	r.seating.write(&state)
	r.results.write(&state)

	// A bufio.Writer keeps its first error for Flush.
	out := bufio.NewWriter(w)
	_, _ = out.Write(binary.BigEndian.AppendUint64(nil, uint64(len(state))))
	_, _ = out.Write(state)
	if err := errors.Join(r.cfg.Application.Snapshot(out), out.Flush()); err != nil {
		return store.Manifest{}, err
	}
	info := store.SnapshotInfo{Instance: r.core.Decided(), Size: r.tree().Size(), Cut: map[int]uint64{}, Frontier: r.tree().Frontier().Bytes()}
	// The store takes a stream for finished once a cut has listed it and a later
	// one does not. So one that came and went since the last is listed too.
	for _, s := range r.seating.streams {
		if s.until == never || s.since >= r.snapshots.unlisted {
			head, _ := r.core.Ordered(s.number)
			info.Cut[s.number] = head.Position
		}
	}
	r.snapshots.unlisted = r.seating.epoch + 1
	return w.Finish(info)
}

// restore sets up the replicated state from a snapshot's body, or from nothing if
// that is nil.
func (r *Replica) restore(manifest *store.Manifest, body io.Reader) error {
	var core []byte
	var base, current ledger.Frontier
	var err error
	if body == nil {
		err = r.seatFirstRoster()
	} else {
		if core, err = r.readSnapshot(manifest, body); err != nil {
			return err
		}
		if base, err = r.baseFrontier(); err != nil {
			return err
		}
		current, err = ledger.ParseFrontier(manifest.Frontier)
	}
	if err != nil {
		return err
	}
	if r.log.tree, err = ledger.NewTree(treeStorage{r.log}, base, current); err != nil {
		return err
	}
	if r.rebuild(core); r.err == nil && body != nil {
		r.snapshots.length, r.snapshots.unlisted = manifest.Length, r.seating.epoch+1
		if current.Size > 0 {
			r.checkpoints.add(manifest.Instance, r.tree().Checkpoint(), r.seating.signersOf(current.Size), false)
		}
		r.recallSnapshots()
	}
	return r.err
}

func (r *Replica) readSnapshot(manifest *store.Manifest, body io.Reader) (core []byte, err error) {
	var length uint64
	if err := binary.Read(body, binary.BigEndian, &length); err != nil {
		return nil, err
	}
	state, err := io.ReadAll(io.LimitReader(body, int64(min(length, manifest.Length))))
	if err != nil {
		return nil, err
	}
	rd := codec.NewReader(state)
	rd.Version(snapshotVersion)
	core = rd.Bytes(len(state))
	r.seating.restore(rd)
	r.results.restore(rd)
	if err := rd.Close(); err != nil {
		return nil, err
	}
	if err := r.cfg.Application.Restore(body); err != nil {
		return nil, fmt.Errorf("the application refuses its state: %w", err)
	}
	return core, nil
}

func (r *Replica) baseFrontier() (ledger.Frontier, error) {
	if base := r.store.Base(); base.Instance > 0 {
		return ledger.ParseFrontier(base.Frontier)
	}
	return ledger.Frontier{}, nil
}

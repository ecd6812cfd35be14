package store

import (
	"errors"
	"math"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// This file is what a store can do on a full disk.

// openReadOnly is Open for Options.ReadOnly. The index slots that replay writes stay
// in memory.
func openReadOnly(fs vfs.FS, o Options) (*Store, Report, error) {
	d, err := folder.LockReadOnly(fs)
	if err != nil {
		return nil, Report{}, err
	}
	r := &recovery{folder: d, options: o}
	err = inOrder(r.list, r.requireStore, r.openMeta, d.Anchor, r.chooseSnapshot, r.replay)
	if err != nil {
		return nil, Report{}, errors.Join(err, d.Close())
	}
	return r.store, r.report, nil
}

func (r *recovery) requireStore() error {
	if r.isFresh() || (r.readMeta() == nil && r.store.meta.current().installing) {
		return errors.New("the folder holds no complete log to read")
	}
	return nil
}

// PruneToFree returns the first index to which pruning must go to free that many
// bytes. It is 0 if pruning cannot, since it stops at the newest snapshot that has
// vouchers.
func (s *Store) PruneToFree(bytes int64) (keepFromIndex uint64, err error) {
	base, refs := s.meta.base(), s.catalog.list()
	kept := base.segments(s.log.End())
	for _, ref := range s.pruneStops(refs, math.MaxUint64) {
		inv, _, err := s.catalog.readInventory(ref)
		if err != nil {
			continue // Prune passes over it too
		}
		for _, segment := range kept {
			if !inv.keeps(segment) {
				size, err := s.folder.Size(folder.Name(folder.Segment, segment))
				if err != nil {
					return 0, err
				}
				bytes -= size
			}
		}
		if bytes <= 0 {
			return ref.size, nil
		}
		kept = slices.DeleteFunc(kept, func(segment uint64) bool { return !inv.keeps(segment) })
	}
	return 0, nil
}

// pruneStops returns those of the snapshots that pruning may move the start of the log
// to, oldest first: they lie past the base, and not past an index or the newest vouchers.
func (s *Store) pruneStops(refs []snapshotRef, keepFromIndex uint64) (stops []snapshotRef) {
	vouched := false
	for _, ref := range slices.Backward(refs) {
		if !vouched && ref.hasBody {
			_, err := s.Vouchers(ref.instance)
			vouched = err == nil
		}
		if vouched && ref.size <= keepFromIndex && !s.meta.base().isOf(ref.instance) {
			stops = append(stops, ref)
		}
	}
	slices.Reverse(stops)
	return stops
}

// CanPrune reports whether PruneFull has anything to do.
func (s *Store) CanPrune(keepFromIndex uint64) bool {
	return len(s.pruneStops(s.catalog.list(), keepFromIndex)) > 0
}

// PruneFull prunes a closed folder whose disk is too full to open it. Like Prune, it
// keeps the entries from an index on, and a snapshot that has vouchers.
//
// A prune is committed by a new meta file, which needs room itself. So the snapshots that
// it is about to pass go first. If it then fails, no entry is lost: the start of the log
// and a later sound snapshot are both still there.
func PruneFull(fs vfs.FS, o Options, keepFromIndex uint64) (err error) {
	d, err := folder.Lock(fs)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.Close()) }()
	r := &recovery{folder: d, options: o}
	if err := inOrder(r.list, r.requireStore, r.openMeta, d.SyncDir, r.chooseSnapshot); err != nil {
		return err
	}
	s := r.store
	stops := s.pruneStops(s.catalog.list(), keepFromIndex)
	for len(stops) > 0 {
		_, _, err := s.catalog.readInventory(stops[len(stops)-1])
		if diskerr.AsDamage(err) == nil {
			break
		}
		stops = stops[:len(stops)-1]
	}
	if len(stops) == 0 {
		return nil
	}
	target, passed := stops[len(stops)-1], stops[:len(stops)-1]
	if err := d.RemoveIf(r.found, isTemp); err != nil {
		return err
	}
	kept := slices.DeleteFunc(s.catalog.list(), func(ref snapshotRef) bool { return slices.Contains(passed, ref) })
	if err := s.catalog.keepOnly(kept); err != nil {
		return err
	}
	return s.Prune(keepFromIndex, target.instance)
}

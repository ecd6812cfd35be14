package store

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

// This file replaces a state that is wrong, and leaves the log as it is.

// Rewind drops the snapshots after an instance, so that the next Open replays the log from
// there. The instance is one of Snapshots, or that of the Base.
//
// The store takes no more writes afterwards: close it and open it again.
func (s *Store) Rewind(instance uint64) error {
	unlock := s.lockFiles()
	defer unlock()
	if err := s.Err(); err != nil {
		return err
	}
	return s.endWrites(s.catalog.dropAfter(instance))
}

// endWrites returns the error of the last write that the store is to take.
func (s *Store) endWrites(err error) error {
	if err != nil {
		return s.folder.Fail(err)
	}
	s.folder.EndWrites()
	return nil
}

// dropAfter removes the inventories and vouchers after an instance. Open clears away the
// bodies. The latest inventory goes last: most others have no body, and Open would take
// that for damage if a crash left one of them the latest.
func (c *catalog) dropAfter(instance uint64) error {
	files, err := c.folder.List()
	if err != nil {
		return err
	}
	latest, _ := c.latest()
	isLater := func(f folder.File) bool {
		return (f.Kind == folder.Inventory || f.Kind == folder.Vouchers) && f.Numbers[0] > instance
	}
	isLatest := func(f folder.File) bool { return f.Name == latest.inventoryFile() }
	return inOrder(
		func() error {
			return c.folder.RemoveIf(files, func(f folder.File) bool { return isLater(f) && !isLatest(f) })
		},
		c.folder.SyncDir,
		func() error {
			return c.folder.RemoveIf(files, func(f folder.File) bool { return isLater(f) && isLatest(f) })
		},
		c.folder.SyncDir,
	)
}

// BeginGraft is BeginTransfer for a snapshot that may be older than the member's own.
func (s *Store) BeginGraft(m Manifest) (*Transfer, error) { return s.beginTransfer(m, true) }

// Graft makes the snapshot the one that Open names, in place of the member's own.
// Unlike Install it keeps the log, which must have passed the snapshot and
// start before it. After a crash, Open may name any of the member's own snapshots instead.
//
// The store takes no more writes afterwards: close it and open it again.
func (t *Transfer) Graft(vouchers []byte) error {
	s, m := t.store, &t.manifest
	unlock := s.lockFiles()
	defer unlock()
	if err := t.check(); err != nil {
		return err
	}
	if slices.Contains(t.held, false) || m.Instance <= s.Base().Instance {
		return fmt.Errorf("graft snapshot %d: its chunks, or the log before it, are %w", m.Instance, ErrNotHeld)
	}
	before, fallback, err := s.catalog.before(m)
	if err != nil {
		return err
	}
	inv := *before
	inv.manifest = m
	inv.indexes, err = s.indexes.StateAt(m.Size, m.Cut, before.indexes)
	if err != nil {
		return err
	}
	return s.endWrites(inOrder(
		s.indexes.Flush,
		s.syncAll,
		func() error { return s.folder.Sync(folder.Transfer) },
		func() error { return s.catalog.dropAfter(fallback) },
		func() error { return s.folder.Rename(folder.Transfer, bodyFile(m.Instance)) },
		s.folder.SyncDir,
		func() error { return s.catalog.writeInventory(&inv) },
		func() error { return s.folder.WriteTwin(folder.Name(folder.Vouchers, m.Instance), vouchers) },
		func() error { return s.catalog.dropBodiesBefore(m.Instance) },
	))
}

// dropBodiesBefore removes the bodies and vouchers between the base and a grafted snapshot.
// They may hold the wrong state, which the member must neither sign nor fall back to.
func (c *catalog) dropBodiesBefore(instance uint64) error {
	files, err := c.folder.List()
	if err != nil {
		return err
	}
	base := c.meta.base()
	err = c.folder.RemoveIf(files, func(f folder.File) bool {
		return (f.Kind == folder.Body || f.Kind == folder.Vouchers) && f.Numbers[0] < instance && !base.isOf(f.Numbers[0])
	})
	return cmp.Or(err, c.folder.SyncDir())
}

// before returns the newest sound inventory that is not after a snapshot. fallback is the
// instance that Open can start from while that snapshot is half put in place.
func (c *catalog) before(m *Manifest) (newest *inventory, fallback uint64, err error) {
	for _, ref := range slices.Backward(c.list()) {
		if ref.instance > m.Instance || (newest != nil && !ref.hasBody) {
			continue
		}
		inv, _, err := c.readInventory(ref)
		if diskerr.AsDamage(err) != nil {
			continue
		} else if err != nil {
			return nil, 0, err
		}
		newest = cmp.Or(newest, inv)
		if ref.hasBody && (ref.instance < m.Instance || inv.manifest.Sum() == m.Sum()) {
			return newest, ref.instance, nil
		}
	}
	base := c.meta.base()
	if base.manifest != nil {
		fallback = base.manifest.Instance
	}
	return cmp.Or(newest, base), fallback, nil
}

package store

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// Open locks a folder, makes a store in it if it has none, and recovers it. All
// that the store then holds is durable.
//
// Damage does not fail it, but for the loss of the meta file: see the Report.
// If it fails, on a full disk for one, nothing is lost and it may be tried again.
func Open(fs vfs.FS, o Options) (*Store, Report, error) {
	o, err := o.withDefaults()
	if err != nil {
		return nil, Report{}, err
	}
	if o.ReadOnly {
		return openReadOnly(fs, o)
	}
	d, err := folder.Lock(fs)
	if err != nil {
		return nil, Report{}, err
	}
	r := &recovery{folder: d, options: o}
	err = inOrder(r.list, r.openMeta, r.finishInterrupted, d.Anchor, r.chooseSnapshot, r.repairSnapshots, r.replay, r.repairLog, r.repairStreams)
	if err != nil {
		return nil, Report{}, errors.Join(err, d.Close())
	}
	return r.store, r.report, nil
}

// recovery is the work of opening or checking a folder. Each step leaves here what
// the later ones need.
type recovery struct {
	folder  *folder.Folder
	options Options
	found   folder.Listing
	report  Report

	// store is nil until the meta has been read or made.
	store *Store
	// from is the inventory that the store was restored to.
	from *inventory
	// durable is the end of the log in the newest inventory, up to which it was synced.
	durable wal.Address
	tail    *wal.Recovery
	bad     []wal.Extent // damage that the replay found
	// These are set when a file's spare copy had to be used, or the folder is new.
	rewriteMeta, rewriteInventory bool
	// runsLost is Report.RunsLost, but for a stranded member too.
	runsLost bool
}

func (r *recovery) list() (err error) {
	r.found, err = r.folder.List()
	return err
}

func (r *recovery) note(d *DamageError) {
	if d != nil {
		r.report.Damage = append(r.report.Damage, d)
	}
}

func isTemp(f folder.File) bool { return f.Kind == folder.Temp }

// isFresh reports whether no store was ever completed in the folder.
func (r *recovery) isFresh() bool {
	return !slices.ContainsFunc(r.found, func(f folder.File) bool { return !isTemp(f) })
}

func (r *recovery) openMeta() error {
	if r.isFresh() {
		return r.makeMeta()
	}
	if err := r.readMeta(); diskerr.AsDamage(err) != nil {
		return fmt.Errorf("%w: move the folder away, and start on an empty one while the other members are ordering", err)
	} else if err != nil {
		return err
	}
	return r.store.meta.current().belongsTo(r.options.Cluster, r.options.Member)
}

func (m *meta) belongsTo(cluster [32]byte, member int) error {
	if m.cluster != cluster {
		return fmt.Errorf("%w: it belongs to cluster %x, not %x: use that cluster's file, or another folder", ErrForeign, m.cluster[:8], cluster[:8])
	}
	if m.member != member {
		return fmt.Errorf("%w: it belongs to member %d, not %d: give each member its own folder", ErrForeign, m.member, member)
	}
	return nil
}

func (r *recovery) makeMeta() error {
	o, random := r.options, make([]byte, 8)
	if _, err := io.ReadFull(o.Rand, random); err != nil {
		return fmt.Errorf("draw the folder's marker: %w", err)
	}
	// The set bit keeps zeroed space from looking like a marker.
	marker := codec.NewReader(random).Uint64() | 1<<63
	m := &meta{cluster: o.Cluster, member: o.Member, marker: marker, indexSlots: uint64(o.IndexSlots), base: emptyInventory()}
	r.store, r.report.Fresh, r.rewriteMeta = newStore(r.folder, m, o), true, true
	return nil
}

func (r *recovery) readMeta() error {
	content, damage, err := r.folder.ReadTwin(folder.Meta)
	if err != nil {
		return err
	}
	m, err := decodeMeta(content)
	if err != nil {
		return &DamageError{File: folder.Meta, Reason: err.Error()}
	}
	r.note(damage)
	r.store, r.rewriteMeta = newStore(r.folder, m, r.options), damage != nil
	return nil
}

// finishInterrupted finishes what the last process left half done.
func (r *recovery) finishInterrupted() error {
	// If it was killed, its last renames can be seen but may not be durable. A power
	// cut could undo them after files were removed because of them, so sync first.
	if err := r.folder.SyncDir(); err != nil {
		return err
	}
	if err := r.folder.RemoveIf(r.found, isTemp); err != nil {
		return err
	}
	switch {
	case r.store.meta.current().installing:
		return r.finishInstall()
	case r.rewriteMeta:
		return r.store.meta.update(func(*meta) {})
	}
	return nil
}

// finishInstall clears away the log that an installed snapshot replaces. Every
// step can be repeated, since a crash may undo any of them.
func (r *recovery) finishInstall() error {
	m := r.store.meta.current()
	instance := m.base.manifest.Instance
	retire := r.folder.Remove
	if m.keepAside {
		retire = func(name string) error { return r.folder.Rename(name, folder.Name(folder.Aside, instance)+"-"+name) }
	}
	for _, f := range r.found {
		var err error
		switch f.Kind {
		case folder.Transfer:
			err = r.folder.Rename(f.Name, bodyFile(instance))
		case folder.Inventory, folder.Body:
			if f.Name != bodyFile(instance) {
				err = r.folder.Remove(f.Name)
			}
		case folder.Runs, folder.Hashes:
			err = retire(f.Name)
		case folder.Segment, folder.Frames:
			if r.store.catalog.isGarbage(f) {
				err = retire(f.Name)
			}
		}
		if err != nil {
			return err
		}
	}
	return inOrder(
		r.folder.SyncDir,
		func() error { return r.store.meta.update(func(m *meta) { m.installing, m.keepAside = false, false }) },
		r.list,
	)
}

package store

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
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
	r, err := startRecovery(fs, o)
	if err != nil {
		return nil, Report{}, err
	}
	if err := inOrder(r.relist, r.openMeta, r.prepare, r.choosePoint, r.repairPoints, r.replay, r.repairLog, r.reindex); err != nil {
		return nil, Report{}, errors.Join(err, r.release())
	}
	return r.Store, r.report, nil
}

// recovery is a store that is being opened.
type recovery struct {
	*Store
	found  []listed
	report Report
	// from is the point that the store was restored to.
	from *point
	// watermark is the highest address known to have been durable.
	watermark address
	bad       []extent // damage that the scan found
	// rewriteMeta and rewritePoint are set when a spare copy had to be used.
	rewriteMeta, rewritePoint bool
}

func startRecovery(fs vfs.FS, o Options) (*recovery, error) {
	lock, err := fs.Lock()
	if err != nil {
		return nil, err
	}
	s := &Store{fs: fs, options: o, lock: lock, streams: map[int]*stream{}}
	s.files.fs, s.files.open = fs, map[string]*handle{}
	return &recovery{Store: s}, nil
}

func (r *recovery) relist() (err error) {
	r.found, err = r.list()
	return err
}

func (r *recovery) has(name string) bool {
	_, ok := slices.BinarySearchFunc(r.found, name, func(f listed, name string) int { return strings.Compare(f.name, name) })
	return ok
}

func (r *recovery) note(d *DamageError) {
	if d != nil {
		r.report.Damage = append(r.report.Damage, d)
	}
}

func isTemp(f listed) bool { return f.kind == tempFile }

// isFresh reports whether no store was ever completed in the folder.
func (r *recovery) isFresh() bool {
	return !slices.ContainsFunc(r.found, func(f listed) bool { return !isTemp(f) })
}

func (r *recovery) openMeta() error {
	o := r.options
	if r.report.Fresh = r.isFresh(); r.report.Fresh {
		var marker [8]byte
		if _, err := io.ReadFull(o.Rand, marker[:]); err != nil {
			return fmt.Errorf("draw the folder's marker: %w", err)
		}
		// The set bit keeps zeroed space from looking like a marker.
		r.adopt(&meta{cluster: o.Cluster, member: o.Member, marker: be.Uint64(marker[:]) | 1<<63, indexSlots: uint64(o.IndexSlots), base: origin()})
		r.rewriteMeta = true
		return nil
	}
	if err := r.readMeta(); diskerr.AsDamage(err) != nil {
		return fmt.Errorf("%w: restore that file, or move the folder away and start from an empty one", err)
	} else if err != nil {
		return err
	}
	if r.meta.cluster != o.Cluster {
		return fmt.Errorf("%w: it belongs to cluster %x, not %x: use that cluster's file, or another folder", ErrForeign, r.meta.cluster[:8], o.Cluster[:8])
	}
	if r.meta.member != o.Member {
		return fmt.Errorf("%w: it belongs to member %d, not %d: give each member its own folder", ErrForeign, r.meta.member, o.Member)
	}
	return nil
}

func (r *recovery) readMeta() error {
	content, damage, err := r.readTwin(metaFile)
	if err != nil {
		return err
	}
	m, err := decodeMeta(content)
	if err != nil {
		return &DamageError{File: metaFile, Reason: err.Error()}
	}
	r.note(damage)
	r.rewriteMeta = damage != nil
	r.adopt(m)
	return nil
}

func (r *recovery) adopt(m *meta) {
	r.meta, r.marker, r.indexSlots = m, m.marker, m.indexSlots
	r.runs = r.newTable(runSize, runsFile)
}

// prepare finishes what the last process left half done.
func (r *recovery) prepare() error {
	// If it was killed, its last renames can be seen but may not be durable,
	// and nothing may be removed on their word until they are.
	err := inOrder(r.files.syncDir, func() error { return r.removeIf(r.found, isTemp) })
	switch {
	case err != nil:
		return err
	case r.meta.installing:
		return r.finishInstall()
	case r.rewriteMeta:
		return r.updateMeta(func(*meta) {})
	}
	return nil
}

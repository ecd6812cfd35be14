package store

import (
	"errors"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// Check reads a whole folder, changes nothing, and names all damage. The folder
// is sound if Report.Damage is empty; a torn tail is not damage. It fails with
// vfs.ErrLocked while the folder is open, and sets Report.Fresh if there is no
// store in it.
func Check(fs vfs.FS) (report Report, err error) {
	d, err := folder.LockReadOnly(fs)
	if err != nil {
		return Report{}, err
	}
	defer func() { err = errors.Join(err, d.Close()) }()
	r := &recovery{folder: d}
	if err := r.list(); err != nil {
		return Report{}, err
	}
	if r.isFresh() {
		return Report{Fresh: true}, nil
	}
	err = inOrder(r.readMeta, r.noteOwner, r.chooseSnapshot, r.replay, r.scrub, r.foresee)
	if damage := diskerr.AsDamage(err); damage != nil {
		r.report.MetaLost = r.store == nil
		r.note(damage)
		err = nil
	}
	return r.report, err
}

func (r *recovery) noteOwner() error {
	m := r.store.meta.current()
	r.report.Cluster, r.report.Member = m.cluster, m.member
	return nil
}

// foresee finds out what a rebuild would make of damaged indexes, by letting it choose
// its snapshot.
func (r *recovery) foresee() error {
	if !slices.ContainsFunc(r.report.Damage, func(d *DamageError) bool { return d.Derived }) {
		return nil
	}
	rebuild := &recovery{folder: r.folder, found: r.found, options: Options{Rebuild: true}}
	err := inOrder(rebuild.readMeta, rebuild.chooseSnapshot)
	r.report.RunsLost, r.report.HashesLost = rebuild.runsLost, rebuild.report.HashesLost
	return err
}

// scrub adds to the report all the damage that it does not name yet.
func (r *recovery) scrub() error {
	for _, err := range scrub(r.store, r.bodyName) {
		if err == nil {
			continue
		}
		d := diskerr.AsDamage(err)
		if d == nil {
			return err
		}
		if !slices.ContainsFunc(r.report.Damage, func(known *DamageError) bool { return *known == *d }) {
			r.note(d)
		}
	}
	return nil
}

package store

import (
	"errors"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// Check reads a whole folder, changes nothing, and names all damage. The folder
// is sound if Report.Damage is empty; a torn tail is not damage. It fails with
// vfs.ErrLocked while the folder is open, and sets Report.Fresh if there is no
// store in it.
func Check(fs vfs.FS) (report Report, err error) {
	r, err := startRecovery(fs, Options{})
	if err != nil {
		return Report{}, err
	}
	r.readOnly = true
	defer func() { err = errors.Join(err, r.release()) }()
	if err := r.relist(); err != nil || r.isFresh() {
		return Report{Fresh: err == nil}, err
	}
	err = inOrder(r.readMeta, r.choosePoint, r.replay, r.measureTail)
	if err == nil {
		c := scrubber{Store: r.Store, bodyName: r.bodyName, yield: func(_ int, failure error) bool {
			if d := diskerr.AsDamage(failure); d == nil {
				err = failure
			} else if !slices.ContainsFunc(r.report.Damage, func(known *DamageError) bool { return *known == *d }) {
				r.note(d)
			}
			return true
		}}
		c.run()
	}
	if d := diskerr.AsDamage(err); d != nil {
		r.note(d)
		err = nil
	}
	return r.report, err
}

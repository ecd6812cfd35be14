package store

import (
	"cmp"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/index"
)

// findSnapshots lists the base and the snapshots after it, oldest first.
func (r *recovery) findSnapshots() (refs []snapshotRef) {
	m := r.store.meta.current()
	if m.base.manifest != nil {
		refs = append(refs, m.base.ref())
	}
	for _, f := range r.found {
		if f.Kind == folder.Inventory && !m.installing && (m.base.manifest == nil || f.Numbers[0] > m.base.manifest.Instance) {
			refs = append(refs, snapshotRef{instance: f.Numbers[0], size: f.Numbers[1], segment: f.Numbers[2]})
		}
	}
	slices.SortStableFunc(refs, func(a, b snapshotRef) int { return cmp.Compare(a.instance, b.instance) })
	for i, ref := range refs {
		refs[i].hasBody = r.found.Has(r.bodyName(ref.instance))
	}
	return refs
}

// bodyName returns the file that holds a snapshot's body. That is still the
// transfer's file if an install was interrupted and Check, which changes nothing,
// has left it so.
func (r *recovery) bodyName(instance uint64) string {
	if r.store.meta.current().installing && r.found.Has(folder.Transfer) {
		return folder.Transfer
	}
	return bodyFile(instance)
}

// candidates are inventories that the store could be restored to. Each is the newest
// of its kind, or nil.
type candidates struct {
	readable *inventory
	withBody *inventory // its snapshot's body is sound too
	whole    *inventory // and so are the runs and hashes up to it
	limits   index.Limits
}

// chooseSnapshot restores the store to the best inventory. In order, that is: the
// newest whose body and indexes are sound; the start of an unpruned log; the newest
// whose body is sound; the newest.
func (r *recovery) chooseSnapshot() error {
	refs, base := r.findSnapshots(), r.store.meta.base()
	best, err := r.findCandidates(refs)
	if err != nil {
		return err
	}
	if best.readable != nil {
		r.durable = best.readable.end
	}
	if best.whole == nil && base.manifest == nil {
		best.whole = base
	}
	r.report.Stranded = best.whole == nil && best.withBody == nil
	r.from = cmp.Or(best.whole, best.withBody, best.readable, base)
	if best.whole == nil && best.readable != nil {
		r.runsLost = !best.limits.AllowRuns(r.from.indexes)
		// A stranded member is opened again once it has a snapshot, which may replace the indexes.
		if !r.report.Stranded {
			r.report.RunsLost, r.report.HashesLost = r.runsLost, !best.limits.AllowHashes(r.from.indexes)
		}
	}
	r.store.indexes.Restore(r.from.indexes, base.indexes)
	if m := r.from.manifest; m != nil {
		r.report.Snapshot = new(m.clone())
		r.store.catalog.remember(m)
		r.store.catalog.setList(slices.DeleteFunc(refs, func(ref snapshotRef) bool { return ref.instance > m.Instance }))
	}
	return nil
}

// findCandidates goes back from the newest snapshot until it finds a whole one, and
// notes the damage on its way.
func (r *recovery) findCandidates(refs []snapshotRef) (best candidates, err error) {
	// Who only reads has no use for the limits. Check names bad slots when it scrubs.
	inspect := !r.folder.ReadOnly() || r.options.Rebuild
	for _, ref := range slices.Backward(refs) {
		if best.readable != nil && !ref.hasBody {
			continue
		}
		inv, damage, err := r.store.catalog.readInventory(ref)
		if d := diskerr.AsDamage(err); d != nil {
			r.note(d)
			continue
		} else if err != nil {
			return best, err
		}
		r.note(damage)
		r.rewriteInventory = r.rewriteInventory || damage != nil
		if best.readable == nil && inspect {
			best.limits, err = r.inspector().Limits(r.store.meta.base().indexes, inv.indexes)
			if err != nil {
				return best, err
			}
		}
		best.readable = cmp.Or(best.readable, inv)

		err = r.verifyBody(inv.manifest)
		if d := diskerr.AsDamage(err); d != nil {
			r.note(d)
			continue
		} else if err != nil {
			return best, err
		}
		best.withBody = cmp.Or(best.withBody, inv)
		if !inspect || (best.limits.AllowRuns(inv.indexes) && best.limits.AllowHashes(inv.indexes)) {
			best.whole = inv
			break
		}
	}
	return best, nil
}

func (r *recovery) verifyBody(m *Manifest) (err error) {
	name := r.bodyName(m.Instance)
	if !r.found.Has(name) {
		return &DamageError{File: name, Derived: true, Reason: diskerr.ReasonMissing}
	}
	var space []byte
	for i := 0; i < len(m.Chunks) && err == nil; i++ {
		space, err = readChunk(r.folder, name, m, i, space)
	}
	return err
}

// repairSnapshots rewrites the chosen inventory if it may have lost a copy, and
// removes the snapshots that were passed over, with all other garbage. repairLog
// syncs the folder afterwards.
func (r *recovery) repairSnapshots() error {
	if r.rewriteInventory && r.from != r.store.meta.base() {
		if err := r.store.catalog.writeInventory(r.from); err != nil {
			return err
		}
	}
	return r.folder.RemoveIf(r.found, r.store.catalog.isGarbage)
}

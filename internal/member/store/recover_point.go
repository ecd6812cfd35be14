package store

import (
	"cmp"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

// findPoints lists the base and the points after it, oldest first.
func (r *recovery) findPoints() (points []pointRef) {
	base := r.meta.base
	if base.manifest != nil {
		points = append(points, base.ref())
	}
	for _, f := range r.found {
		if f.kind == pointFile && !r.meta.installing && (base.manifest == nil || f.numbers[0] > base.manifest.Instance) {
			points = append(points, pointRef{instance: f.numbers[0], size: f.numbers[1], segment: f.numbers[2]})
		}
	}
	slices.SortStableFunc(points, func(a, b pointRef) int { return cmp.Compare(a.instance, b.instance) })
	for i, ref := range points {
		points[i].hasBody = r.has(r.bodyName(ref.instance))
	}
	return points
}

// bodyName allows for an install that Check, unlike Open, cannot finish.
func (r *recovery) bodyName(instance uint64) string {
	if r.meta.installing && r.has(transferFile) {
		return transferFile
	}
	return fileName(bodyFile, instance)
}

// choosePoint restores the store to the best recovery point. In order, that is:
// the newest whose body and indexes are sound; the start of an unpruned log; the
// newest whose body is sound; the newest.
func (r *recovery) choosePoint() error {
	points := r.findPoints()
	var newest, restorable, chosen *point
	var limits *indexLimits
	for _, ref := range slices.Backward(points) {
		if newest != nil && !ref.hasBody {
			continue
		}
		p, damage, err := r.readPoint(ref)
		if d := diskerr.AsDamage(err); d != nil {
			r.note(d)
			continue
		} else if err != nil {
			return err
		}
		r.note(damage)
		r.rewritePoint = r.rewritePoint || damage != nil
		if newest == nil {
			newest, r.watermark = p, p.end
			if limits, err = r.verifyIndexes(p); err != nil {
				return err
			}
		}
		if err := r.verifyBody(p.manifest); diskerr.AsDamage(err) != nil {
			r.note(diskerr.AsDamage(err))
			continue
		} else if err != nil {
			return err
		}
		if restorable = cmp.Or(restorable, p); limits.allow(p) {
			chosen = p
			break
		}
	}
	if chosen == nil && r.meta.base.manifest == nil {
		chosen = r.meta.base
	}
	r.report.Stranded = chosen == nil && restorable == nil
	r.from = cmp.Or(chosen, restorable, newest, r.meta.base)
	r.restore(r.from)
	if m := r.from.manifest; m != nil {
		r.report.Snapshot, r.recent = new(m.clone()), m
		r.points = slices.DeleteFunc(points, func(ref pointRef) bool { return ref.instance > m.Instance })
	}
	return nil
}

func (r *recovery) verifyBody(m *Manifest) (err error) {
	name := r.bodyName(m.Instance)
	if !r.has(name) {
		return &DamageError{File: name, Derived: true, Reason: diskerr.ReasonMissing}
	}
	var space []byte
	for i := 0; i < len(m.Chunks) && err == nil; i++ {
		space, err = r.readChunk(name, m, i, space)
	}
	return err
}

// repairPoints removes the points that were passed over, with other garbage.
func (r *recovery) repairPoints() error {
	if r.rewritePoint && r.from != r.meta.base {
		if err := r.writeTwin(r.from.ref().file(), r.encodePoint(r.from)); err != nil {
			return err
		}
	}
	return r.removeIf(r.found, r.isGarbage) // repairLog syncs the folder
}

// indexLimits gives the first bad slot of the runs and of each level. A nil one
// knows of none.
type indexLimits struct {
	runs   uint64
	levels []uint64
}

func (l *indexLimits) allow(p *point) bool {
	if l == nil {
		return true
	}
	for height, level := range p.levels {
		if height < len(l.levels) && level.end > l.levels[height] {
			return false
		}
	}
	return p.runs <= l.runs
}

// verifyIndexes looks for damage in the runs and hashes that a point counts on.
func (r *recovery) verifyIndexes(p *point) (*indexLimits, error) {
	if r.readOnly {
		return nil, nil // Check goes on to scrub them
	}
	var limits indexLimits
	var err error
	limits.runs, err = r.firstBadSlot(r.runs, r.meta.base.runs, p.runs)
	for height := 0; height < len(p.levels) && err == nil; height++ {
		var limit uint64
		l := p.levels[height]
		limit, err = r.firstBadSlot(r.newTable(hashSize, hashesFile, uint64(height)), l.kept(height, r.meta.base.size()), l.end)
		limits.levels = append(limits.levels, limit)
	}
	return &limits, err
}

// firstBadSlot returns end if it finds none. It reads them all only if told to
// rebuild, if a file is missing, or if the last slot is bad.
func (r *recovery) firstBadSlot(t *table, first, end uint64) (uint64, error) {
	if first >= end {
		return end, nil
	}
	thorough := r.options.Rebuild
	for part := first / t.perFile; part <= (end-1)/t.perFile && !thorough; part++ {
		thorough = !r.has(fileName(t.prefix, part))
	}
	if _, err := t.get(end - 1); err == nil && !thorough {
		return end, nil
	}
	return r.scanSlots(t, first, end)
}

func (r *recovery) scanSlots(t *table, first, end uint64) (uint64, error) {
	for slot := first; slot < end; slot++ {
		if _, err := t.get(slot); diskerr.AsDamage(err) != nil {
			r.note(diskerr.AsDamage(err))
			return slot, nil
		} else if err != nil {
			return 0, err
		}
	}
	return end, nil
}

package store

import "github.com/pawl-bft/pawl/internal/member/diskerr"

// reindex repairs the streams' indexes from the log, if they are damaged.
func (r *recovery) reindex() error {
	firstBad := map[int]uint64{}
	for _, number := range r.Streams() {
		slot, err := r.firstBadLocation(number)
		if err != nil {
			return err
		}
		if slot < r.from.streams[number].last {
			firstBad[number] = slot
		}
	}
	if len(firstBad) == 0 {
		return nil
	}
	for _, segment := range r.meta.base.segments(r.from.end) {
		for p, err := range r.scan(segmentStart(segment), r.from.end) {
			if slot, ok := firstBad[p.stream]; ok && err == nil && p.position > slot && p.kind != kindDraft {
				err = r.relocate(p.stream, p.position, location{p.from, p.draft})
			}
			if err != nil {
				return err
			}
		}
	}
	// What the scan did not find is a hole, for Mend to fill.
	for _, number := range r.Streams() {
		slot, ok := firstBad[number]
		for ; ok && slot < r.from.streams[number].last; slot++ {
			if err := r.relocate(number, slot+1, location{}); err != nil {
				return err
			}
		}
	}
	return inOrder(func() error { return r.eachTable((*table).flush) }, r.syncAll)
}

// firstBadLocation always looks up the frames that the caller is about to
// replay, since one of the member's own may be held nowhere else.
func (r *recovery) firstBadLocation(number int) (uint64, error) {
	st, sp := r.streams[number], r.from.streams[number]
	for slot := sp.covered; slot < min(sp.last, sp.covered+maxUncovered); slot++ {
		if _, err := st.index.get(slot); err != nil {
			return r.scanSlots(st.index, st.pruned, sp.last)
		}
	}
	return r.firstBadSlot(st.index, st.pruned, sp.last)
}

// relocate sets a slot, unless it soundly names the same record or a later one.
func (r *recovery) relocate(number int, position uint64, l location) error {
	st := r.streams[number]
	old, err := st.locate(position)
	if diskerr.AsDamage(err) != nil || err == nil && old.record < l.record {
		return st.setLocation(position, l)
	}
	return err
}

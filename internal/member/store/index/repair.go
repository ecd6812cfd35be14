package index

import (
	"iter"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
)

// Inspector looks for damage in the indexes of a folder that is being opened.
type Inspector struct {
	Set *Set
	// Found is the folder's files.
	Found folder.Listing
	// Thorough makes it read every slot. Otherwise it reads a whole table only if one
	// of its files is missing or its last slot is bad, so that opening stays quick.
	Thorough bool
	// Note is told of the first bad slot of each table.
	Note func(*diskerr.DamageError)
}

// Limits gives the first bad slot of the runs and of each level of hashes.
type Limits struct {
	runs   uint64
	levels []uint64
}

// AllowRuns reports whether a state lies wholly before the bad runs, so that a
// replay from it writes them all again.
func (l Limits) AllowRuns(state State) bool { return state.Runs <= l.runs }

// AllowHashes is AllowRuns for the hashes.
func (l Limits) AllowHashes(state State) bool {
	for height, level := range state.Levels {
		if height < len(l.levels) && level.End > l.levels[height] {
			return false
		}
	}
	return true
}

// Limits inspects the runs and hashes from base to state.
func (in Inspector) Limits(base, state State) (Limits, error) {
	runs, err := in.firstBadSlot(in.Set.Runs.table, base.Runs, state.Runs)
	if err != nil {
		return Limits{}, err
	}
	limits := Limits{runs: runs}
	for height, l := range state.Levels {
		limit, err := in.firstBadSlot(in.Set.Hashes.newTable(height), l.firstNeeded(height, base.Entries), l.End)
		if err != nil {
			return Limits{}, err
		}
		limits.levels = append(limits.levels, limit)
	}
	return limits, nil
}

// firstBadSlot returns end if it finds none.
func (in Inspector) firstBadSlot(t *table, first, end uint64) (uint64, error) {
	if first >= end {
		return end, nil
	}
	thorough := in.Thorough
	for part := first / t.perFile; part <= (end-1)/t.perFile && !thorough; part++ {
		thorough = !in.Found.Has(folder.Name(t.prefix, part))
	}
	if _, err := t.get(end - 1); err == nil && !thorough {
		return end, nil
	}
	return in.readSlots(t, first, end)
}

// readSlots is firstBadSlot without the short cut.
func (in Inspector) readSlots(t *table, first, end uint64) (uint64, error) {
	for slot := first; slot < end; slot++ {
		_, err := t.get(slot)
		if d := diskerr.AsDamage(err); d != nil {
			in.Note(d)
			return slot, nil
		}
		if err != nil {
			return 0, err
		}
	}
	return end, nil
}

// RepairStreams rebuilds the damaged slots of the streams, up to the state that they
// were restored to, from a scan of the log up to that state. It scans only if there
// is damage, and reports whether there was. The caller then flushes and syncs.
func (in Inspector) RepairStreams(state State, scan iter.Seq2[wal.Piece, error]) (repaired bool, err error) {
	ss := &in.Set.Streams
	firstBad := map[int]uint64{}
	for _, number := range ss.Numbers() {
		slot, err := in.firstBadLocation(ss.Get(number), state.Streams[number])
		if err != nil {
			return false, err
		}
		if slot < state.Streams[number].Last {
			firstBad[number] = slot
		}
	}
	if len(firstBad) == 0 {
		return false, nil
	}
	for p, err := range scan {
		if err != nil {
			return false, err
		}
		if slot, ok := firstBad[p.Stream]; !ok || p.Position <= slot || p.Kind == wal.Draft {
			continue
		}
		if err := ss.relocate(p.Stream, p.Position, Location{p.From, p.Draft}); err != nil {
			return false, err
		}
	}
	// A slot that is still bad has no record in the log. It becomes a hole, for a
	// peer's copy to fill.
	for _, number := range ss.Numbers() {
		slot, ok := firstBad[number]
		for ; ok && slot < state.Streams[number].Last; slot++ {
			if err := ss.relocate(number, slot+1, Location{}); err != nil {
				return false, err
			}
		}
	}
	return true, nil
}

// firstBadLocation always reads the slots of the frames that the snapshot does not
// cover. The member is about to replay those, and one of its own may be held
// nowhere else, so that no peer could mend it.
func (in Inspector) firstBadLocation(st Stream, state StreamState) (uint64, error) {
	for slot := state.Covered; slot < min(state.Last, state.Covered+MaxUncovered); slot++ {
		if _, err := st.locations.get(slot); err != nil {
			return in.readSlots(st.locations, st.Pruned, state.Last)
		}
	}
	return in.firstBadSlot(st.locations, st.Pruned, state.Last)
}

// relocate sets a slot, unless it soundly names the same record or a later one.
func (ss *Streams) relocate(number int, position uint64, l Location) error {
	st := ss.ensure(number)
	old, err := st.Locate(position)
	if diskerr.AsDamage(err) != nil || err == nil && old.Record < l.Record {
		return ss.setLocation(st, position, l)
	}
	return err
}

package store

import (
	"github.com/pawl-bft/pawl/internal/member/store/index"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
)

// replay indexes the records after the chosen snapshot, and finds the end of the log.
func (r *recovery) replay() error {
	tail, damage, err := r.store.log.Recover(r.found, r.durable)
	if err != nil {
		return err
	}
	r.note(damage)
	r.tail = tail
	if err := tail.Replay(r.from.end, r.from.checkpoint, r.apply); err != nil {
		return err
	}
	r.report.TornBytes, err = tail.TornBytes()
	return err
}

// apply indexes a record even if its body is damaged, so that reading it names
// the damage and does not say that it was never held.
func (r *recovery) apply(p wal.Piece) error {
	if r.store.meta.current().isNewDamage(p) {
		r.bad = append(r.bad, p.Extent)
		if !r.folder.ReadOnly() { // Check names it later, when it scrubs
			r.note(p.Damage())
		}
	}
	streams := &r.store.indexes.Streams
	switch p.Kind {
	case wal.Frame, wal.Seal:
		if p.Position > streams.Get(p.Stream).Pruned {
			return streams.AddFrame(p.Stream, p.Position, index.Location{Record: p.From, Draft: p.Draft})
		}
	case wal.Draft:
		streams.AddDraft(p.Stream, index.Draft{Position: p.Position, At: p.From})
	}
	return nil
}

// repairLog drops the torn tail, makes the rest durable, and writes off the damage
// that the report names.
func (r *recovery) repairLog() error {
	if err := r.tail.Repair(); err != nil {
		return err
	}
	return r.store.meta.writeOff(r.bad)
}

// repairStreams rebuilds from the log any damaged part of the frames' index that the
// replay did not write again.
func (r *recovery) repairStreams() error {
	repaired, err := r.inspector().RepairStreams(r.from.indexes, r.piecesBeforeSnapshot)
	if err != nil || !repaired {
		return err
	}
	return inOrder(r.store.indexes.Flush, r.store.syncAll)
}

func (r *recovery) piecesBeforeSnapshot(yield func(wal.Piece, error) bool) {
	for _, segment := range r.store.meta.base().segments(r.from.end) {
		for p, err := range r.store.log.Scan(wal.SegmentStart(segment), r.from.end) {
			if !yield(p, err) {
				return
			}
		}
	}
}

func (r *recovery) inspector() index.Inspector {
	return index.Inspector{Set: r.store.indexes, Found: r.found, Thorough: r.options.Rebuild, Note: r.note}
}

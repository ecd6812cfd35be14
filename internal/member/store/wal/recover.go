package wal

import (
	"bytes"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

// Recovery finds the end of a log that is being opened. Call Replay, then
// TornBytes if it is wanted, then Repair if the log is to take appends. Nothing
// else may use the log meanwhile.
type Recovery struct {
	log   *Log
	found folder.Listing
	// watermark is the highest address known to have been durable. Bad bytes below
	// it are damage. The first bad bytes past it start the torn tail.
	watermark Address
}

// Recover starts the recovery of a log whose folder holds the files found, and
// which is known to have been durable up to an address. It reads the sync stamp,
// and returns any damage to it.
func (l *Log) Recover(found folder.Listing, durable Address) (*Recovery, *diskerr.DamageError, error) {
	stamped, damage, err := l.readStamp(found)
	if err != nil {
		return nil, nil, err
	}
	return &Recovery{log: l, found: found, watermark: max(durable, stamped)}, damage, nil
}

// Replay calls apply for each piece, sound or damaged, from an address to the torn
// tail, where the log then ends. note is the checkpoint as of that address.
func (r *Recovery) Replay(from Address, note []byte, apply func(Piece) error) error {
	l := r.log
	l.end, l.checkpoint = from, note
	r.watermark = max(r.watermark, from)
	lookedAhead := false
	// Each round scans one segment. There is always a torn tail in the end, since
	// the bytes after the last record count as bad even if there are none.
	for {
		for p, err := range l.Scan(l.end, noLimit) {
			if err == nil && r.isTorn(p) && !lookedAhead {
				lookedAhead = true
				err = r.lookAhead(p.To)
			}
			if err != nil {
				return err
			}
			torn := r.isTorn(p)
			if torn {
				// Any part of it that lies below the watermark is damage.
				p.To = max(p.From, r.watermark)
			}
			if p.From < p.To {
				r.takeUp(p)
				if err := apply(p); err != nil {
					return err
				}
			}
			l.end = p.To
			if torn {
				l.durable = l.end
				return nil
			}
		}
	}
}

func (r *Recovery) isTorn(p Piece) bool { return p.Fault != "" && p.To > r.watermark }

func (r *Recovery) takeUp(p Piece) {
	r.watermark = max(r.watermark, p.durable)
	if p.Kind == checkpoint && p.Fault == "" {
		r.log.checkpoint = bytes.Clone(p.Body)
	}
}

// lookAhead raises the watermark by what the records from an address on say. One
// of them may show that bad bytes before it had been synced, and so are damage.
func (r *Recovery) lookAhead(from Address) error {
	for _, f := range r.found {
		if f.Kind != folder.Segment || f.Numbers[0] < from.Segment() {
			continue
		}
		for p, err := range r.log.Scan(max(from, SegmentStart(f.Numbers[0])), noLimit) {
			if err != nil {
				return err
			}
			r.watermark = max(r.watermark, p.durable)
		}
	}
	return nil
}

func (r *Recovery) isPastEnd(f folder.File) bool {
	return f.Kind == folder.Segment && f.Numbers[0] > r.log.end.Segment()
}

// TornBytes counts the bytes past the end of the log.
func (r *Recovery) TornBytes() (torn int64, err error) {
	end := r.log.end
	for _, f := range r.found {
		if f.Kind != folder.Segment || f.Numbers[0] < end.Segment() {
			continue
		}
		size, err := r.log.folder.Size(f.Name)
		if err != nil {
			return torn, err
		}
		if !r.isPastEnd(f) {
			size = max(size-end.Offset(), 0)
		}
		torn += size
	}
	return torn, nil
}

// Repair drops the torn tail, and makes the rest of the log durable, with all the
// names in the folder.
func (r *Recovery) Repair() error {
	d, end := r.log.folder, r.log.end
	if err := d.RemoveIf(r.found, r.isPastEnd); err != nil {
		return err
	}
	if err := d.Shorten(end.File(), end.Offset()); err != nil {
		return err
	}
	for at := r.watermark; at <= end; at = at.nextSegment() {
		if err := r.resync(at); err != nil {
			return err
		}
	}
	if r.found.Has(folder.ClosedStamp) {
		if err := d.Rename(folder.ClosedStamp, folder.Stamp); err != nil {
			return err
		}
	}
	if err := d.SyncDir(); err != nil {
		return err
	}
	// The last segment is opened now, so that its loss is noticed before any append.
	if r.found.Has(end.File()) {
		active, err := d.Open(end.File())
		if err != nil {
			return err
		}
		r.log.active = active
	}
	return r.log.writeStamp(end)
}

// resync writes again, and syncs, the rest of a segment from an address. A sync
// alone would not do: after one that failed, Linux still serves the pages from
// memory but no longer counts them as dirty.
func (r *Recovery) resync(from Address) error {
	d, name := r.log.folder, from.File()
	size, err := d.Size(name)
	if err != nil {
		return err
	}
	window := make([]byte, min(max(size-from.Offset(), 0), ScanWindow))
	for offset := from.Offset(); offset < size; offset += ScanWindow {
		b := window[:min(size-offset, ScanWindow)]
		if err := d.Read(name, b, offset); err != nil {
			return err
		}
		if err := d.Write(name, b, offset); err != nil {
			return err
		}
	}
	return d.SyncIfPresent(name)
}

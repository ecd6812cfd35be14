package store

import "bytes"

// replay scans the log after the recovery point, and finds its end: the first
// bad byte that nothing shows to have been durable.
func (r *recovery) replay() error {
	mark, err := r.readMark()
	if err != nil {
		return err
	}
	r.watermark = max(r.watermark, mark, r.end)
	lookedAhead := false
	for {
		for p, err := range r.scan(r.end, segmentStart(maxSegment+1)) {
			if err == nil && p.fault != "" && p.to > r.watermark && !lookedAhead {
				lookedAhead = true
				err = r.lookAhead(p.to)
			}
			if err != nil {
				return err
			}
			torn := p.fault != "" && p.to > r.watermark
			if torn {
				p.to = max(p.from, r.watermark)
			}
			if p.from < p.to {
				if err := r.apply(p); err != nil {
					return err
				}
			}
			if r.end = p.to; torn {
				r.durable = r.end
				return nil
			}
		}
	}
}

// lookAhead raises the watermark by what the records from an address on say.
func (r *recovery) lookAhead(from address) error {
	for _, f := range r.found {
		if f.kind != segmentFile || f.numbers[0] < from.segment() {
			continue
		}
		for p, err := range r.scan(max(from, segmentStart(f.numbers[0])), segmentStart(maxSegment+1)) {
			if err != nil {
				return err
			}
			r.watermark = max(r.watermark, p.durable)
		}
	}
	return nil
}

// apply takes in a record even if its body is damaged, so that reading it names
// the damage and does not say that it was never held.
func (r *recovery) apply(p piece) error {
	r.watermark = max(r.watermark, p.durable)
	if p.fault != "" && !r.meta.isWrittenOff(p.extent) {
		r.bad = append(r.bad, p.extent)
		if !r.readOnly { // Check goes on to scrub it
			r.note(p.damage())
		}
	}
	switch p.kind {
	case kindFrame, kindSeal:
		if p.position >= r.FirstPosition(p.stream) {
			return r.indexFrame(p.stream, p.position, location{p.from, p.draft})
		}
	case kindDraft:
		r.indexDraft(p.stream, draft{p.position, p.from})
	case kindCheckpoint:
		if p.fault == "" {
			r.checkpoint = bytes.Clone(p.body)
		}
	case kindEnd:
	}
	return nil
}

func (r *recovery) isPastEnd(f listed) bool {
	return f.kind == segmentFile && f.numbers[0] > r.end.segment()
}

// measureTail counts the bytes past the end of the log.
func (r *recovery) measureTail() error {
	for _, f := range r.found {
		if f.kind != segmentFile || f.numbers[0] < r.end.segment() {
			continue
		}
		size, err := r.files.size(f.name)
		if err != nil {
			return err
		}
		if !r.isPastEnd(f) {
			size = max(size-r.end.offset(), 0)
		}
		r.report.TornBytes += size
	}
	return nil
}

// repairLog drops the torn tail, and makes the rest durable.
func (r *recovery) repairLog() error {
	return inOrder(
		r.measureTail,
		func() error { return r.removeIf(r.found, r.isPastEnd) },
		func() error { return r.files.shorten(r.end.file(), r.end.offset()) },
		r.resync,
		func() error {
			if r.has(closedFile) {
				return r.files.rename(closedFile, markFile)
			}
			return nil
		},
		r.files.syncDir,
		func() error { return r.writeMark(r.end) },
		func() error { return r.writeOff(r.bad) },
	)
}

// resync writes again, and syncs, what is kept past the watermark. A sync alone
// would not do: after one that failed, Linux still serves the pages from memory
// but no longer counts them as dirty.
func (r *recovery) resync() error {
	for at := r.watermark; at <= r.end; at = segmentStart(at.segment() + 1) {
		name := at.file()
		size, err := r.files.size(name)
		if err != nil {
			return err
		}
		window := make([]byte, min(max(size-at.offset(), 0), scanWindow))
		for offset := at.offset(); offset < size; offset += scanWindow {
			b := window[:min(size-offset, scanWindow)]
			if err := r.files.read(name, b, offset); err != nil {
				return err
			}
			if err := r.files.write(name, b, offset); err != nil {
				return err
			}
		}
		if err := unlessMissing(r.files.sync(name)); err != nil {
			return err
		}
	}
	return nil
}

package store

import (
	"bytes"
	"iter"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

// scanWindow is how much a scan reads at a time.
const scanWindow = 256 << 10

// extent is the part [from, to) of the log.
type extent struct{ from, to address }

// piece is a record, or bad bytes, that a scan came upon.
type piece struct {
	extent
	// header is zero unless the bytes start with a sound one.
	header
	// body is only valid until the next piece.
	body []byte
	// fault is empty for a sound record.
	fault string
}

func (p piece) damage() *DamageError {
	d := p.from.damage(p.fault)
	if p.kind == kindFrame || p.kind == kindSeal {
		d.Stream, d.Position, d.Count = p.stream, p.position, 1
	}
	return d
}

// scan yields pieces that cover the rest of from's segment, up to limit. Both
// must be record boundaries. An error is the last thing yielded.
func (s *Store) scan(from, limit address) iter.Seq2[piece, error] {
	return func(yield func(piece, error) bool) {
		r := segmentReader{files: &s.files, name: from.file(), marker: s.marker}
		var err error
		if r.size, err = s.files.size(r.name); err != nil {
			yield(piece{}, err)
			return
		}
		limit = min(limit, segmentStart(from.segment()+1))
		for at := from; at < limit; {
			p, err := r.pieceAt(at)
			p.to = min(p.to, limit)
			if !yield(p, err) || err != nil {
				return
			}
			at = p.to
		}
	}
}

type segmentReader struct {
	files  *files
	name   string
	marker uint64
	size   int64
	window []byte
	start  int64 // of the window
}

// peek returns the n bytes at offset, or as many as the file has.
func (r *segmentReader) peek(offset int64, n int) ([]byte, error) {
	end := min(offset+int64(n), r.size)
	if end <= offset {
		return nil, nil
	}
	if offset < r.start || end > r.start+int64(len(r.window)) {
		length := int(min(max(end, offset+scanWindow), r.size) - offset)
		r.start, r.window = offset, slices.Grow(r.window[:0], length)[:length]
		if err := r.files.read(r.name, r.window, offset); err != nil {
			if err = r.salvage(err); err != nil {
				return nil, err
			}
		}
	}
	return r.window[offset-r.start : end-r.start], nil
}

// salvage reads the window again page by page, with zeros for the pages that
// cannot be read, so that a bad sector costs only the records on it.
func (r *segmentReader) salvage(err error) error {
	const page = 4096
	if diskerr.AsDamage(err) == nil {
		return err
	}
	for rest, offset := r.window, r.start; len(rest) > 0; {
		n := min(len(rest), page-int(offset%page))
		if err := r.files.read(r.name, rest[:n], offset); diskerr.AsDamage(err) != nil {
			clear(rest[:n])
		} else if err != nil {
			return err
		}
		rest, offset = rest[n:], offset+int64(n)
	}
	return nil
}

func (r *segmentReader) pieceAt(at address) (piece, error) {
	b, err := r.peek(at.offset(), headerSize)
	if err != nil {
		return piece{}, err
	}
	h, ok := parseHeader(b, r.marker, at)
	if !ok {
		p := piece{extent: extent{from: at}, fault: reasonHeader}
		if len(b) < headerSize {
			p.fault = "the file is too short or missing"
		}
		p.to, err = r.nextHeader(at)
		return p, err
	}
	p := piece{extent: extent{at, at + address(h.size())}, header: h}
	if h.kind == kindEnd {
		p.to = segmentStart(at.segment() + 1)
	}
	p.body, err = r.peek(at.offset()+headerSize, h.size()-headerSize)
	if len(p.body) < h.size()-headerSize || checksum(0, p.body) != h.bodySum {
		p.body, p.fault = nil, reasonBody
	}
	return p, err
}

// nextHeader finds the first sound header after an address, or else the start
// of the next segment.
func (r *segmentReader) nextHeader(after address) (address, error) {
	marker := be.AppendUint64(nil, r.marker)
	for at := after + 1; at.segment() == after.segment() && at.offset()+headerSize <= r.size; {
		b, err := r.peek(at.offset(), headerSize)
		if err != nil {
			return 0, err
		}
		if _, ok := parseHeader(b, r.marker, at); ok {
			return at, nil
		}
		rest := r.window[at.offset()-r.start+1:]
		skip := bytes.Index(rest, marker)
		if skip < 0 {
			skip = len(rest) - (len(marker) - 1)
		}
		at += address(1 + skip)
	}
	return segmentStart(after.segment() + 1), nil
}

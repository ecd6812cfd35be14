package wal

import (
	"bytes"
	"iter"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

// ScanWindow is how much a scan reads at a time.
const ScanWindow = 256 << 10

// noLimit is past every record.
const noLimit = Address(folder.MaxSegment+1) << 32

// Piece is a record, or bad bytes, that a scan came upon.
type Piece struct {
	Extent
	// Label is zero unless the bytes start with a sound header.
	Label
	// Draft is the address of a seal's draft.
	Draft Address
	// Body is only valid until the next piece.
	Body []byte
	// Fault says what is wrong, and is empty for a sound record.
	Fault string

	durable Address // as the header says
}

// Damage names a piece that has a fault, and the frame that it costs, if known.
func (p Piece) Damage() *diskerr.DamageError {
	d := p.From.Damage(p.Fault)
	if p.Kind == Frame || p.Kind == Seal {
		d.Stream, d.Position, d.Count = p.Stream, p.Position, 1
	}
	return d
}

// Scan yields pieces that cover the rest of from's segment, up to limit. Both
// must be record boundaries. An error is the last thing yielded.
func (l *Log) Scan(from, limit Address) iter.Seq2[Piece, error] {
	return func(yield func(Piece, error) bool) {
		size, err := l.folder.Size(from.File())
		if err != nil {
			yield(Piece{}, err)
			return
		}
		r := segmentReader{folder: l.folder, name: from.File(), marker: l.marker, size: size}
		limit = min(limit, from.nextSegment())
		for at := from; at < limit; {
			p, err := r.pieceAt(at)
			p.To = min(p.To, limit)
			if !yield(p, err) || err != nil {
				return
			}
			at = p.To
		}
	}
}

// segmentReader reads a segment through a window of at least ScanWindow bytes.
type segmentReader struct {
	folder *folder.Folder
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
		length := int(min(max(end, offset+ScanWindow), r.size) - offset)
		r.start, r.window = offset, slices.Grow(r.window[:0], length)[:length]
		err := r.folder.Read(r.name, r.window, offset)
		if diskerr.AsDamage(err) != nil {
			err = r.salvage()
		}
		if err != nil {
			return nil, err
		}
	}
	return r.window[offset-r.start : end-r.start], nil
}

// salvage reads the window again page by page, with zeros for the pages that
// cannot be read, so that a bad sector costs only the records on it.
func (r *segmentReader) salvage() error {
	const page = 4096
	for rest, offset := r.window, r.start; len(rest) > 0; {
		n := min(len(rest), page-int(offset%page))
		if err := r.folder.Read(r.name, rest[:n], offset); diskerr.AsDamage(err) != nil {
			clear(rest[:n])
		} else if err != nil {
			return err
		}
		rest, offset = rest[n:], offset+int64(n)
	}
	return nil
}

func (r *segmentReader) pieceAt(at Address) (Piece, error) {
	b, err := r.peek(at.Offset(), HeaderSize)
	if err != nil {
		return Piece{}, err
	}
	h, ok := parseHeader(b, r.marker, at)
	if !ok {
		p := Piece{Extent: Extent{From: at}, Fault: reasonHeader}
		if len(b) < HeaderSize {
			p.Fault = "the file is too short or missing"
		}
		p.To, err = r.nextHeader(at)
		return p, err
	}
	p := Piece{Extent: Extent{at, at + Address(HeaderSize+h.bodySize())}, Label: h.Label, Draft: h.draft, durable: h.durable}
	if h.Kind == segmentEnd {
		p.To = at.nextSegment()
	}
	p.Body, err = r.peek(at.Offset()+HeaderSize, h.bodySize())
	if len(p.Body) < h.bodySize() || folder.Checksum(0, p.Body) != h.bodySum {
		p.Body, p.Fault = nil, reasonBody
	}
	return p, err
}

// nextHeader finds the first sound header after an address, or else the start
// of the next segment.
func (r *segmentReader) nextHeader(after Address) (Address, error) {
	var marker codec.Writer
	marker.Uint64(r.marker)
	for at := after + 1; at.Segment() == after.Segment() && at.Offset()+HeaderSize <= r.size; {
		b, err := r.peek(at.Offset(), HeaderSize)
		if err != nil {
			return 0, err
		}
		if _, ok := parseHeader(b, r.marker, at); ok {
			return at, nil
		}
		rest := r.window[at.Offset()-r.start+1:]
		skip := bytes.Index(rest, marker)
		if skip < 0 {
			// A marker may start in the window's last bytes and end in the next.
			skip = len(rest) - (len(marker) - 1)
		}
		at += Address(1 + skip)
	}
	return after.nextSegment(), nil
}

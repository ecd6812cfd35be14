package store

import (
	"maps"
	"slices"
)

func (p *point) append(b []byte) []byte {
	var manifest []byte
	if p.manifest != nil {
		manifest = p.manifest.Bytes()
	}
	b = appendBlob(appendBlob(b, manifest), p.checkpoint)
	b = appendNumbers(b, uint64(p.end), p.runs, p.keepFrom, uint64(len(p.pinned)))
	b = appendNumbers(b, p.pinned...)
	b = appendNumbers(b, uint64(len(p.streams)))
	for _, number := range slices.Sorted(maps.Keys(p.streams)) {
		sp := p.streams[number]
		b = appendNumbers(b, uint64(number), sp.last, sp.covered, bit(sp.wasCut), uint64(len(sp.drafts)))
		for _, d := range sp.drafts {
			b = appendNumbers(b, d.position, uint64(d.at))
		}
	}
	b = appendNumbers(b, uint64(len(p.levels)))
	for _, l := range p.levels {
		b = appendNumbers(b, l.end, l.first)
	}
	return b
}

func decodePoint(d *decoder) *point {
	p := &point{streams: map[int]streamPoint{}}
	if b := d.blob(); len(b) > 0 {
		m, err := ParseManifest(b)
		d.require(err == nil)
		p.manifest = &m
	}
	p.checkpoint = d.blob()
	p.end, p.runs = address(d.number()), d.upTo(maxNumber)
	d.require(p.end.segment() >= 1 && p.end.segment() <= maxSegment)
	p.keepFrom = d.upTo(p.end.segment())
	for range d.count(8) {
		p.pinned = append(p.pinned, d.upTo(p.keepFrom))
	}
	previous := 0
	for range d.count(40) {
		number := int(d.upTo(maxStream))
		d.require(number > previous)
		sp := streamPoint{last: d.upTo(maxNumber)}
		sp.covered, sp.wasCut = d.upTo(sp.last), d.flag()
		for range d.count(16) {
			sp.drafts = append(sp.drafts, draft{d.upTo(maxNumber), address(d.upTo(uint64(p.end)))})
		}
		p.streams[number], previous = sp, number
	}
	for range d.upTo(maxLevel + 1) {
		l := level{end: d.upTo(maxNumber)}
		l.first = d.upTo(l.end)
		p.levels = append(p.levels, l)
	}
	return p
}

// encodePoint starts with the marker, which ties the file to its folder.
func (s *Store) encodePoint(p *point) []byte { return p.append(appendNumbers(nil, s.marker)) }

// readPoint returns damage that the spare copy made up for apart from err.
func (s *Store) readPoint(ref pointRef) (*point, *DamageError, error) {
	if base := s.currentMeta().base; base.manifest != nil && base.manifest.Instance == ref.instance {
		return base, nil, nil
	}
	content, damage, err := s.readTwin(ref.file())
	if err != nil {
		return nil, nil, err
	}
	d := decoder{rest: content}
	d.require(d.number() == s.marker)
	p := decodePoint(&d)
	if d.finish() != nil || p.manifest == nil || p.ref().file() != ref.file() {
		return nil, nil, &DamageError{File: ref.file(), Reason: "it is not a recovery point of this folder"}
	}
	return p, damage, nil
}

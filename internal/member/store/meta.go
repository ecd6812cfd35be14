package store

import (
	"slices"
)

// meta says whose folder this is and where its log starts. Replacing the file
// is the one step that commits a prune or an install. A meta is never changed
// once it is published.
type meta struct {
	cluster    [32]byte
	member     int
	marker     uint64
	indexSlots uint64
	// installing says that base came from a transfer, and that Open has yet to
	// clear away the old log; keepAside says to rename it and not remove it.
	installing, keepAside bool
	// writtenOff lists bad parts of the log that have been reported. Records
	// are never written over, so this is how a mended folder comes to be clean.
	// A frame that was lost there stays damaged until it is mended.
	writtenOff []extent
	base       *point
}

func (m *meta) encode() []byte {
	b := appendNumbers(slices.Clone(m.cluster[:]), uint64(m.member), m.marker, m.indexSlots,
		bit(m.installing), bit(m.keepAside), uint64(len(m.writtenOff)))
	for _, e := range m.writtenOff {
		b = appendNumbers(b, uint64(e.from), uint64(e.to))
	}
	return m.base.append(b)
}

func decodeMeta(b []byte) (*meta, error) {
	d := decoder{rest: b}
	m := &meta{cluster: d.hash(), member: int(d.upTo(maxStream)), marker: d.number(), indexSlots: d.upTo(maxIndexSlots)}
	m.installing, m.keepAside = d.flag(), d.flag()
	for range d.count(16) {
		m.writtenOff = append(m.writtenOff, extent{address(d.number()), address(d.number())})
	}
	m.base = decodePoint(&d)
	d.require(m.indexSlots > 0 && m.base.keepFrom > 0 && (!m.installing || m.base.manifest != nil))
	return m, d.finish()
}

func (m *meta) isWrittenOff(e extent) bool {
	return slices.ContainsFunc(m.writtenOff, func(w extent) bool { return w.from <= e.from && e.to <= w.to })
}

// rebase makes a point the start of the log.
func (m *meta) rebase(p point) {
	if p.keepFrom < m.base.keepFrom {
		p.keepFrom, p.pinned = m.base.keepFrom, m.base.pinned
	}
	m.base = &p
}

func (s *Store) currentMeta() *meta {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.meta
}

// updateMeta changes a copy of the meta, makes it durable and publishes it.
func (s *Store) updateMeta(change func(*meta)) error {
	s.replacing.Lock()
	defer s.replacing.Unlock()
	if err := s.Err(); err != nil {
		return err
	}
	m := *s.currentMeta()
	m.writtenOff = slices.Clone(m.writtenOff)
	change(&m)
	m.writtenOff = slices.DeleteFunc(m.writtenOff, func(e extent) bool { return !m.base.keeps(e.from.segment()) })
	if err := s.writeTwin(metaFile, m.encode()); err != nil {
		return s.fail(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if m.installing {
		// Memory still describes the old log, which only Open can replace.
		s.failure = ErrClosed
		return nil
	}
	s.meta = &m
	for number, st := range s.streams {
		st.pruned = max(st.pruned, m.base.streams[number].covered)
	}
	return nil
}

func (s *Store) writeOff(bad []extent) error {
	if len(bad) == 0 || s.readOnly {
		return nil
	}
	return s.updateMeta(func(m *meta) { m.writtenOff = append(m.writtenOff, bad...) })
}

// writeOffAround writes off all that is bad in the segment of a damaged frame,
// so that mending a whole segment scans it once.
func (s *Store) writeOffAround(d *DamageError) error {
	f, _ := parseName(d.File)
	at, m := segmentStart(f.numbers[0])+address(d.Offset), s.currentMeta()
	if f.kind != segmentFile || m.isWrittenOff(extent{at, at + 1}) {
		return nil
	}
	var bad []extent
	for p, err := range s.scan(segmentStart(at.segment()), s.durableEnd()) {
		if err != nil {
			return err
		}
		if p.fault != "" && !m.isWrittenOff(p.extent) {
			bad = append(bad, p.extent)
		}
	}
	return s.writeOff(bad)
}

package store

import (
	"maps"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

// maxUncovered bounds the frames past a cut that capture looks up, per stream.
// Only a replay runs further ahead, and its points then free no segments.
const maxUncovered = 1 << 16

// point is the store's state at the moment of a snapshot. Open takes it up and
// scans only the log after it; Prune makes it the start of the log.
type point struct {
	manifest *Manifest // nil at the start of an unpruned log
	end      address
	// The frames and drafts that the cut does not cover are in the segments
	// from keepFrom and in the pinned ones. Pinning lets pruning pass a frame
	// that will never be ordered, such as the evidence against a member.
	keepFrom   uint64
	pinned     []uint64
	runs       uint64
	checkpoint []byte
	streams    map[int]streamPoint
	levels     []level // without their tables; empty where first == end
}

type streamPoint struct {
	covered, last uint64
	wasCut        bool
	drafts        []draft
}

func origin() *point { return &point{end: segmentStart(1), keepFrom: 1} }

func (p *point) size() uint64 {
	if p.manifest == nil {
		return 0
	}
	return p.manifest.Size
}

func (p *point) keeps(segment uint64) bool {
	return segment >= p.keepFrom || slices.Contains(p.pinned, segment)
}

// segments lists those that the point keeps and that start below limit.
func (p *point) segments(limit address) []uint64 {
	list := slices.Clone(p.pinned)
	for n := p.keepFrom; segmentStart(n) < limit; n++ {
		list = append(list, n)
	}
	return list
}

// pointRef is what a point's file name says, which is all that pruning needs to
// choose one.
type pointRef struct {
	instance, size, segment uint64
	hasBody                 bool
}

func (p *point) ref() pointRef {
	return pointRef{instance: p.manifest.Instance, size: p.manifest.Size, segment: p.end.segment()}
}

func (r pointRef) file() string { return fileName(pointFile, r.instance, r.size, r.segment) }

// capture takes a point, and writes out the indexes that it relies on. The
// manifest's cut runs ahead of the streams only if it comes from a transfer.
func (s *Store) capture(m *Manifest, transferred bool) (*point, error) {
	p := &point{manifest: m, end: s.end, keepFrom: s.end.segment(), runs: s.runCount, checkpoint: s.checkpoint, streams: map[int]streamPoint{}}
	for number := range m.Cut {
		s.stream(number)
	}
	pinned := map[uint64]bool{}
	for _, number := range s.Streams() {
		st := s.peekStream(number)
		covered, inCut := m.Cut[number]
		// A member that is behind cannot hold much of a stream that is newer
		// than the transferred cut, so a long one has come and gone.
		if !inCut && (st.wasCut || transferred && st.last-st.pruned > maxUncovered) {
			covered = st.last
		}
		sp := streamPoint{covered: max(covered, st.pruned), last: max(covered, st.last), wasCut: st.wasCut || inCut}
		sp.drafts = draftsAfter(st.drafts, sp.last)
		p.streams[number] = sp
		for _, d := range sp.drafts {
			pinned[d.at.segment()] = true
		}
		if sp.last-sp.covered > maxUncovered {
			p.keepFrom = 0
		}
		for position := sp.covered + 1; position <= sp.last && p.keepFrom > 0; position++ {
			l, err := st.locate(position)
			if diskerr.AsDamage(err) != nil {
				p.keepFrom = 0 // the frame may be sound, and anywhere
			} else if err != nil {
				return nil, err
			}
			pinned[l.record.segment()], pinned[l.draft.segment()] = true, true
		}
	}
	maps.DeleteFunc(pinned, func(n uint64, _ bool) bool { return n == 0 || n >= p.keepFrom })
	p.pinned = slices.Sorted(maps.Keys(pinned))
	for _, l := range s.levels {
		p.levels = append(p.levels, level{first: l.first, end: l.end})
	}
	s.mu.Lock()
	for number, sp := range p.streams {
		s.streams[number].wasCut = sp.wasCut
	}
	s.mu.Unlock()
	return p, s.eachTable((*table).flush)
}

// restore is the inverse of capture.
func (s *Store) restore(p *point) {
	s.end, s.runCount, s.size, s.checkpoint = p.end, p.runs, p.size(), p.checkpoint
	for number, sp := range p.streams {
		st := s.stream(number)
		st.last, st.wasCut, st.drafts = sp.last, sp.wasCut, slices.Clone(sp.drafts)
		st.pruned = min(s.meta.base.streams[number].covered, st.last)
	}
	for height, l := range p.levels {
		if l.first < l.end {
			s.startLevel(height, l.first, l.end)
		}
	}
}

func (s *Store) eachTable(do func(*table) error) error {
	tables := []*table{s.runs}
	s.mu.Lock()
	for _, number := range slices.Sorted(maps.Keys(s.streams)) {
		tables = append(tables, s.streams[number].index)
	}
	for _, l := range s.levels {
		if l.nodes != nil {
			tables = append(tables, l.nodes)
		}
	}
	s.mu.Unlock()
	for _, t := range tables {
		if err := do(t); err != nil {
			return err
		}
	}
	return nil
}

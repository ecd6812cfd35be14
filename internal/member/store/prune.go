package store

import (
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

// densePoints is how many of the latest points all stay. Of the older ones that
// have no body, one a segment is enough to prune by.
const densePoints = 256

// idleCommits is how many snapshots of its own a restarted member commits before
// a transfer that it has not resumed counts as abandoned.
const idleCommits = 2

// DropSnapshots drops the bodies and vouchers of the snapshots below an
// instance. Pruning can still stop at their points. It spares the latest, and
// the one at which the log starts, from which any index can be rebuilt.
func (s *Store) DropSnapshots(below uint64) error {
	s.committing.Lock()
	defer s.committing.Unlock()
	if err := s.Err(); err != nil {
		return err
	}
	points := s.listPoints()
	hasBase := s.currentMeta().base.manifest != nil
	var kept []pointRef
	for i, ref := range points {
		if ref.instance < below && i < len(points)-1 && (i > 0 || !hasBase) {
			ref.hasBody = false
		}
		if i == 0 || ref.hasBody || i >= len(points)-densePoints || ref.segment != points[i-1].segment {
			kept = append(kept, ref)
		}
	}
	s.setPoints(kept)
	return s.fail(s.sweep())
}

// Prune moves the start of the log to the newest committed snapshot that has at
// most keepFromIndex entries and is of at most upToInstance, and removes the
// files that hold nothing later. It syncs, so call it beside the writer.
func (s *Store) Prune(keepFromIndex, upToInstance uint64) error {
	s.committing.Lock()
	defer s.committing.Unlock()
	if err := s.Err(); err != nil {
		return err
	}
	points := s.listPoints()
	for i, ref := range slices.Backward(points) {
		if ref.size > keepFromIndex || ref.instance > upToInstance {
			continue
		}
		p, _, err := s.readPoint(ref)
		if diskerr.AsDamage(err) != nil {
			continue // an older point will do, and Scrub names this one
		}
		if err != nil || p == s.currentMeta().base {
			return err
		}
		if err := s.updateMeta(func(m *meta) { m.rebase(*p) }); err != nil {
			return err
		}
		s.setPoints(points[i:])
		return s.fail(s.sweep())
	}
	return nil
}

// sweep removes the files that nothing refers to. What it removes need not be
// durable, as any sweep finishes the work of one that a crash undid.
func (s *Store) sweep() error {
	files, err := s.list()
	if err != nil {
		return err
	}
	return s.removeIf(files, s.isGarbage)
}

func (s *Store) removeIf(files []listed, doomed func(listed) bool) error {
	for _, f := range files {
		if doomed(f) {
			if err := s.files.remove(f.name); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *Store) isGarbage(f listed) bool {
	base, n := s.currentMeta().base, f.numbers
	below := func(part, firstSlot uint64) bool { return part < firstSlot/s.indexSlots }
	switch f.kind {
	case segmentFile:
		return !base.keeps(n[0])
	case framesFile:
		return n[0] <= maxStream && below(n[1], base.streams[int(n[0])].covered)
	case runsFile:
		return below(n[0], base.runs)
	case hashesFile:
		return n[0] < uint64(len(base.levels)) && below(n[1], base.levels[n[0]].kept(int(n[0]), base.size()))
	case pointFile:
		ref, ok := s.pointAt(n[0])
		return !ok || ref.file() != f.name || base.manifest != nil && base.manifest.Instance == n[0]
	case bodyFile:
		ref, _ := s.pointAt(n[0])
		return !ref.hasBody
	case vouchersFile:
		ref, _ := s.pointAt(n[0])
		latest, _ := s.latestPoint()
		return !ref.hasBody && n[0] < latest.instance
	case transferFile:
		latest, _ := s.latestPoint()
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.transfer != nil && s.transfer.manifest.Instance < latest.instance ||
			s.transfer == nil && s.commits > idleCommits
	}
	return false
}

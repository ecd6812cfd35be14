package store

import (
	"errors"
	"iter"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/index"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
)

// Scrub verifies all that the store holds, once, in small steps that the caller
// paces. Each step yields the number of bytes read, and nil or a *DamageError.
// Any other error is the last.
//
// It repairs what needs no peer and no new Open: it rewrites a file from its
// spare copy, drops a damaged snapshot that is not the latest, and writes off
// bad bytes in the log. Each of those is reported once. Damaged frames and
// indexes are reported by every pass until they are mended or rebuilt.
func (s *Store) Scrub() iter.Seq2[int, error] { return scrub(s, bodyFile) }

// scrub is Scrub, with bodyName to say which file holds a snapshot's body.
func scrub(s *Store, bodyName func(instance uint64) string) iter.Seq2[int, error] {
	return func(yield func(int, error) bool) {
		c := scrubber{store: s, bodyName: bodyName, out: scrubReporter{yield: yield}, named: map[place]bool{}}
		err := inOrder(c.frames, c.segments, c.indexes, c.smallFiles, c.bodies, c.out.flush)
		if err != nil && !errors.Is(err, errStopped) && c.out.flush() == nil {
			yield(0, err)
		}
	}
}

// scrubber is one pass over a store.
type scrubber struct {
	store    *Store
	bodyName func(instance uint64) string
	out      scrubReporter
	// named holds where damaged frames start, so that the scan of the segments does
	// not report the same bytes again.
	named map[place]bool
}

type place struct {
	file   string
	offset int64
}

// frames reads every frame and draft through the index.
func (c *scrubber) frames() error {
	s := c.store
	for _, stream := range s.Streams() {
		last := s.LastPosition(stream)
		// Pruning may move the first position while the pass is paused.
		for position := s.FirstPosition(stream); position <= last; position = max(position+1, s.FirstPosition(stream)) {
			f, err := s.Frame(stream, position)
			if err := c.record(len(f.Certificate)+len(f.Payload), err); err != nil {
				return err
			}
		}
		_, err := s.Drafts(stream)
		if err := c.record(0, err); err != nil {
			return err
		}
	}
	return c.out.flush()
}

// record reports the read of a record with a body of the given size.
func (c *scrubber) record(body int, err error) error {
	err = c.out.step(wal.HeaderSize+body, err)
	if d := c.out.pending; d != nil {
		c.named[place{d.File, d.Offset}] = true
	}
	return err
}

// segments scans the durable part of the log, and writes off what is bad in it.
func (c *scrubber) segments() error {
	limit := c.store.log.Durable()
	for _, segment := range c.store.meta.base().segments(limit) {
		bad, err := c.segment(segment, limit)
		if err != nil {
			return err
		}
		if err := c.store.meta.writeOff(bad); err != nil {
			return err
		}
	}
	return nil
}

func (c *scrubber) segment(segment uint64, limit wal.Address) (bad []wal.Extent, err error) {
	for p, err := range c.store.log.Scan(wal.SegmentStart(segment), limit) {
		m := c.store.meta.current()
		if !m.base.keeps(segment) {
			break // pruned meanwhile
		}
		if err == nil && m.isNewDamage(p) {
			bad = append(bad, p.Extent)
			// This report names no frame. Those that need mending were named when they
			// were read, and these bytes may be an old copy that the index has replaced.
			if d := p.From.Damage(p.Fault); !c.named[place{d.File, d.Offset}] {
				err = d
			}
		}
		if err := c.out.step(wal.HeaderSize+len(p.Body), err); err != nil {
			return nil, err
		}
	}
	return bad, c.out.flush()
}

// indexes reads every run and hash.
func (c *scrubber) indexes() error {
	runs, hashes := &c.store.indexes.Runs, &c.store.indexes.Hashes
	for slot, end := runs.Slots(); slot < end; slot++ {
		_, err := runs.Read(slot)
		if err := c.out.step(index.RunSize, err); err != nil {
			return err
		}
	}
	for height := range index.MaxHeight + 1 {
		level := hashes.Needed(height)
		for node := level.First; node < level.End; node++ {
			_, err := hashes.Get(height, node)
			if err := c.out.step(index.HashSize, err); err != nil {
				return err
			}
		}
	}
	return nil
}

var errStopped = errors.New("stopped by the caller")

// scrubReporter yields the steps of a scrub. It holds damage back for one step, to
// gather neighbouring frames or slots into one report.
type scrubReporter struct {
	yield   func(int, error) bool
	pending *DamageError
}

// step reports one read and its result. It returns an error only to end the pass.
func (r *scrubReporter) step(bytes int, err error) error {
	d := diskerr.AsDamage(err)
	if d == nil && err != nil && !errors.Is(err, ErrPruned) && !errors.Is(err, ErrNotHeld) {
		return err
	}
	if d != nil && r.pending != nil && continues(r.pending, d) {
		r.pending.Count += d.Count
	} else {
		if err := r.flush(); err != nil {
			return err
		}
		r.pending = d
	}
	if !r.yield(bytes, nil) {
		return errStopped
	}
	return nil
}

// continues reports whether next is of the frame after those of first, or of the
// same index file or snapshot.
func continues(first, next *DamageError) bool {
	return next.File == first.File && next.Derived == first.Derived && next.Stream == first.Stream &&
		next.Position == first.Position+first.Count && (next.Stream != 0 || next.Derived)
}

// flush yields the damage that is held back.
func (r *scrubReporter) flush() error {
	d := r.pending
	r.pending = nil
	if d != nil && !r.yield(0, d) {
		return errStopped
	}
	return nil
}

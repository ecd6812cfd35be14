package store

import (
	"errors"
	"iter"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

// Scrub verifies all that the store holds, once, in small steps that the caller
// paces. Each step yields the number of bytes read, and nil or a *DamageError.
// Any other error is the last.
//
// It repairs what needs no peer and no restart: it rewrites a file from its
// spare copy, drops a damaged snapshot that is not the latest, and writes off
// bad bytes in the log. Each of those is reported once. Damaged frames and
// indexes are reported by every pass until they are mended or rebuilt.
func (s *Store) Scrub() iter.Seq2[int, error] {
	return func(yield func(int, error) bool) {
		c := scrubber{Store: s, yield: yield, bodyName: func(instance uint64) string { return fileName(bodyFile, instance) }}
		c.run()
	}
}

var errStopped = errors.New("stopped by the caller")

type scrubber struct {
	*Store
	yield    func(int, error) bool
	bodyName func(instance uint64) string
	// pending gathers neighbouring damage into one report.
	pending *DamageError
	// named holds where damaged frames start, to spare a second report of them.
	named map[place]bool
}

type place struct {
	file   string
	offset int64
}

func (c *scrubber) run() {
	c.named = map[place]bool{}
	err := inOrder(c.frames, c.segments, c.indexes, c.smallFiles, c.bodies, c.flush)
	if err != nil && !errors.Is(err, errStopped) && c.flush() == nil {
		c.yield(0, err)
	}
}

// step reports one read. It returns an error only to end the pass.
func (c *scrubber) step(bytes int, err error) error {
	d := diskerr.AsDamage(err)
	if d == nil && err != nil && !errors.Is(err, ErrPruned) && !errors.Is(err, ErrNotHeld) {
		return err
	}
	if p := c.pending; d != nil && p != nil && d.File == p.File && d.Derived == p.Derived && d.Stream == p.Stream &&
		d.Position == p.Position+p.Count && (d.Stream != 0 || d.Derived) {
		p.Count += d.Count
	} else {
		if err := c.flush(); err != nil {
			return err
		}
		c.pending = d
	}
	if !c.yield(bytes, nil) {
		return errStopped
	}
	return nil
}

func (c *scrubber) flush() error {
	d := c.pending
	if c.pending = nil; d != nil && !c.yield(0, d) {
		return errStopped
	}
	return nil
}

func (c *scrubber) frames() error {
	for _, stream := range c.Streams() {
		last := c.LastPosition(stream)
		for position := c.FirstPosition(stream); position <= last; position = max(position+1, c.FirstPosition(stream)) {
			f, err := c.Frame(stream, position)
			if err := c.record(len(f.Certificate)+len(f.Payload), err); err != nil {
				return err
			}
		}
		_, err := c.Drafts(stream)
		if err := c.record(0, err); err != nil {
			return err
		}
	}
	return c.flush()
}

func (c *scrubber) record(body int, err error) error {
	err = c.step(headerSize+body, err)
	if d := c.pending; d != nil {
		c.named[place{d.File, d.Offset}] = true
	}
	return err
}

func (c *scrubber) segments() error {
	limit := c.durableEnd()
	for _, segment := range c.currentMeta().base.segments(limit) {
		var bad []extent
		for p, err := range c.scan(segmentStart(segment), limit) {
			m := c.currentMeta()
			if !m.base.keeps(segment) {
				break
			}
			if err == nil && p.fault != "" && !m.isWrittenOff(p.extent) {
				bad = append(bad, p.extent)
				// The frames have been named already, and this may be a copy
				// that none of them needs.
				if d := p.from.damage(p.fault); !c.named[place{d.File, d.Offset}] {
					err = d
				}
			}
			if err := c.step(headerSize+len(p.body), err); err != nil {
				return err
			}
		}
		if err := inOrder(c.flush, func() error { return c.writeOff(bad) }); err != nil {
			return err
		}
	}
	return nil
}

func (c *scrubber) indexes() error {
	for slot, end := c.runBounds(); slot < end; slot++ {
		_, err := c.readRun(slot)
		if err := c.step(runSize, err); err != nil {
			return err
		}
	}
	for height := range maxLevel + 1 {
		for l := c.peekLevel(height); l.first < l.end; l.first++ {
			_, err := c.Hash(height, l.first)
			if err := c.step(hashSize, err); err != nil {
				return err
			}
		}
	}
	return nil
}

package replica

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// maxHoles bounds the damage in hand. Scrubbing finds the rest again.
const maxHoles = 4096

// mender replaces damaged frames with copies from peers.
//
// A certificate is not enough to trust a copy: a liar's wormhole can certify
// another frame for the same position, later in its history. The copy must also
// link to a neighbour. So holes are filled from the top down, each frame against
// the one above, which works even when all below is pruned.
type mender struct {
	holes []hole
	// turn rotates over the holes and the peers.
	turn  int
	asked time.Time
	// awaited counts the frames still to come for the last request, and received
	// the bytes that it has brought.
	awaited, received int
	// noted keeps readers that meet the same damage from filling the log.
	noted string
}

// hole is a run of damaged frames.
type hole struct {
	stream      int
	first, last uint64
}

func (h hole) has(stream int, position uint64) bool {
	return h.stream == stream && h.first <= position && position <= h.last
}

func (m *mender) find(stream int, position uint64) int {
	return slices.IndexFunc(m.holes, func(h hole) bool { return h.has(stream, position) })
}

// remove takes one mended frame out of its hole.
func (m *mender) remove(stream int, position uint64) {
	i := m.find(stream, position)
	if i < 0 {
		return
	}
	h := m.holes[i]
	rest := []hole{{stream, h.first, position - 1}, {stream, position + 1, h.last}}
	m.holes = slices.Replace(m.holes, i, i+1, slices.DeleteFunc(rest, func(h hole) bool { return h.first > h.last })...)
}

func (r *Replica) damaged(d *store.DamageError) {
	m := &r.mender
	if d.Stream == 0 {
		if text := d.Error(); text != m.noted {
			m.noted = text
			r.note(Warning, "%s", text)
		}
		return
	}
	last := d.Position + max(1, d.Count) - 1
	if m.find(d.Stream, last) < 0 && len(m.holes) < maxHoles {
		r.note(Warning, "%v; mending it from the other members", d)
		m.holes = append(m.holes, hole{d.Stream, d.Position, last})
	}
}

func (r *Replica) stepMender() {
	m := &r.mender
	for _, d := range r.log.takeDamage() {
		// What a rebuild has just failed to mend, another would not either.
		if r.damaged(d); d.Derived && r.transfer.stranded == 0 && !r.cfg.Store.Rebuild {
			r.fail(fmt.Errorf("%w: %w", ErrRebuild, d))
		}
		// This may have been the only copy of an own frame, and then nobody can
		// read past it. Reading the stream again makes the signer find that out.
		if ordered, _ := r.core.Ordered(d.Stream); d.Stream == r.seating.own && ordered.Position < d.Position && d.Position <= r.ownHead().Position {
			r.rebuild(r.core.Snapshot())
		}
	}
	if len(m.holes) == 0 || len(r.peers) == 0 || (m.awaited > 0 && !r.due(m.asked.Add(r.timeouts(2)))) {
		return
	}
	if m.awaited > 0 {
		m.turn++
	}
	i := m.turn / len(r.peers) % len(m.holes)
	h := m.holes[i]
	if _, err := r.store.Frame(h.stream, h.last); err == nil {
		m.remove(h.stream, h.last)
		r.wake(r.now)
		return
	} else if errors.Is(err, store.ErrPruned) || errors.Is(err, store.ErrNotHeld) {
		m.holes = slices.Delete(m.holes, i, i+1)
		r.wake(r.now)
		return
	}
	pull := &wire.Pull{Stream: uint32(h.stream), Mend: true, First: h.last, Count: uint32(min(h.last-h.first+1, rbcast.PullFrames))}
	if _, ok := r.markAbove(h.stream, h.last); !ok {
		pull.First, pull.Count = h.first, 1
	}
	m.asked, m.awaited, m.received = r.now, int(pull.GetCount()), 0
	r.wake(m.asked.Add(r.timeouts(2)))
	r.pull(r.peers[m.turn%len(r.peers)].number, pull)
}

// mend takes a copy of a damaged frame.
func (r *Replica) mend(f *wire.Frame, payload []byte) {
	stream, position := number(f.GetStream()), f.GetPosition()
	if r.mender.find(stream, position) < 0 {
		return
	}
	v, err := r.openAny(stream, position, payload, f.GetCertificate())
	if err != nil {
		return
	}
	if above, ok := r.markAbove(stream, position); !ok || above != v.Head().Mark {
		if below, ok := r.markBelow(stream, position); !ok || below != v.Frame().Certificate.Before() {
			return
		}
	}
	r.mended(v)
	if r.mender.received += len(payload); r.mender.received >= rbcast.PullBytes {
		r.mender.awaited = 0
	}
	r.mender.awaited = max(0, r.mender.awaited-1)
}

func (r *Replica) mended(v atomicbcast.Frame) {
	f, holes := v.Frame(), len(r.mender.holes)
	r.fail(r.store.Mend(stored(f)))
	if r.mender.remove(f.Sender, f.Position); holes > 0 && len(r.mender.holes) == 0 {
		r.later(job{run: r.store.Sync, then: func() { r.note(Warning, "all known damage is mended") }})
	}
}

// openAny verifies a frame of any stream that the cluster has had.
func (r *Replica) openAny(stream int, position uint64, payload, certificate []byte) (atomicbcast.Frame, error) {
	member, err := r.sender(r.seating.stream(stream))
	if err != nil {
		return atomicbcast.Frame{}, err
	}
	return r.open(rbcast.Group{Cluster: r.cluster, Members: []rbcast.Member{member}}, stream, position, payload, certificate)
}

// markAbove returns the mark that the frame at position must leave.
func (r *Replica) markAbove(stream int, position uint64) (wormhole.Mark, bool) {
	ordered, _ := r.core.Ordered(stream)
	for _, head := range []rbcast.Head{ordered, r.core.Streams().Head(stream)} {
		if head.Position == position {
			return head.Mark, true
		}
	}
	return r.markBefore(stream, position+1)
}

// markBelow returns the mark that the frame at position must follow.
func (r *Replica) markBelow(stream int, position uint64) (wormhole.Mark, bool) {
	if position == 1 {
		return r.seating.stream(stream).origin, true
	}
	f, err := r.store.Frame(stream, position-1)
	if r.log.Inspect(err) != nil {
		return wormhole.Mark{}, false
	}
	v, err := r.openAny(stream, f.Position, f.Payload, f.Certificate)
	return v.Head().Mark, err == nil
}

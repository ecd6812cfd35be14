// Package mending replaces damaged frames with copies from peers.
//
// A certificate is not enough to trust a copy: a liar's wormhole can certify another
// frame for the same position, later in its history. The copy must also link to a
// neighbour. So holes are filled from the top down, each frame against the one above,
// which works even when all below is pruned.
//
//	Sound -> Choosing <-> Waiting
package mending

import (
	"errors"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/peers"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// State is what the machine is doing.
type State int

const (
	// Sound knows of no damaged frame.
	Sound State = iota
	// Choosing is about to ask a peer, or has none to ask.
	Choosing
	// Waiting has asked a peer for copies.
	Waiting
)

func (s State) String() string { return [...]string{"sound", "choosing", "waiting"}[s] }

const (
	// maxHoles bounds the damage in hand. Scrubbing finds the rest again.
	maxHoles = 4096
	// waitTimeouts is how many timeouts a peer has to answer.
	waitTimeouts = 2
)

// Frames is what the machine reads of the stored streams.
type Frames interface {
	// Check returns the store's error for reading a frame, or nil.
	Check(stream int, position uint64) error
	// MarkAbove returns the mark that the frame at a position must leave, and
	// MarkBelow the one that it must follow, if a sound neighbour shows it.
	MarkAbove(stream int, position uint64) (wormhole.Mark, bool)
	MarkBelow(stream int, position uint64) (wormhole.Mark, bool)
}

// Pull asks a peer for Count frames of a stream, from First downward.
type Pull struct {
	Peer, Stream, Count int
	First               uint64
}

// Effects is what one input wants done.
type Effects struct {
	step.Out
	Pull *Pull
}

// Machine is one member's mending. It is deterministic, and not safe for concurrent use.
type Machine struct {
	timeout time.Duration
	frames  Frames

	holes []hole
	// turn grows with each request that was not answered. It picks the peer, and
	// after a full round of the peers the next hole.
	turn int
	// The last request was made at asked. awaited counts its frames that are still to
	// come, and received the bytes that it has brought.
	asked             time.Time
	awaited, received int
	// noted keeps readers that meet the same damage from filling the log.
	noted string
}

// hole is a run of damaged frames. Holes may overlap.
type hole struct {
	stream      int
	first, last uint64
}

func (h hole) has(stream int, position uint64) bool {
	return h.stream == stream && h.first <= position && position <= h.last
}

// New returns a machine that knows of no damage.
func New(timeout time.Duration, frames Frames) *Machine {
	return &Machine{timeout: timeout, frames: frames}
}

// State returns the state.
func (m *Machine) State() State {
	switch {
	case len(m.holes) == 0:
		return Sound
	case m.awaited > 0:
		return Waiting
	}
	return Choosing
}

// Holes counts the runs of damaged frames.
func (m *Machine) Holes() int { return len(m.holes) }

// Lacks reports whether that frame is known to be damaged.
func (m *Machine) Lacks(stream int, position uint64) bool { return m.find(stream, position) >= 0 }

// Damaged takes a report of damage. What is not in a frame is only told to the operator.
func (m *Machine) Damaged(d *diskerr.DamageError) (e Effects) {
	if d.Stream == 0 {
		if text := d.Error(); text != m.noted {
			m.noted = text
			e.NoteDamage("%s", text)
		}
		return e
	}
	found := hole{d.Stream, d.Position, d.Position + max(1, d.Count) - 1}
	// A run counts even if some of its frames are known. Otherwise the rest would be
	// found one by one, each after a request that nothing can vouch for.
	known := slices.ContainsFunc(m.holes, func(h hole) bool { return h.has(found.stream, found.first) && h.has(found.stream, found.last) })
	if !known && len(m.holes) < maxHoles {
		e.NoteDamage("%v; mending it from the other members", d)
		m.holes = append(m.holes, found)
	}
	return e
}

// Step asks a peer for copies, if that is due. Call it after each run of events.
func (m *Machine) Step(now time.Time, linked peers.List) (e Effects) {
	if m.State() == Sound || len(linked) == 0 {
		return e
	}
	if m.State() == Waiting {
		if !e.Due(now, m.asked.Add(waitTimeouts*m.timeout)) {
			return e
		}
		m.turn++
	}
	i := m.turn / len(linked) % len(m.holes)
	h := m.holes[i]
	switch err := m.frames.Check(h.stream, h.last); {
	case err == nil:
		m.remove(h.stream, h.last)
		e.Wake(now)
		return e
	case errors.Is(err, store.ErrPruned), errors.Is(err, store.ErrNotHeld):
		m.holes = slices.Delete(m.holes, i, i+1)
		e.Wake(now)
		return e
	}
	e.Pull = &Pull{Peer: linked[m.turn%len(linked)].Number, Stream: h.stream, First: h.last, Count: int(min(h.last-h.first+1, rbcast.PullFrames))}
	if _, ok := m.frames.MarkAbove(h.stream, h.last); !ok {
		// Nothing sound lies above the hole, so fill it from below, a frame at a time.
		e.Pull.First, e.Pull.Count = h.first, 1
	}
	m.asked, m.awaited, m.received = now, e.Pull.Count, 0
	e.Wake(now.Add(waitTimeouts * m.timeout))
	return e
}

// Copied takes a certified copy of a frame that the member lacks, and reports whether
// it is the true one. If so, store it and call Mended.
func (m *Machine) Copied(v atomicbcast.Frame) bool {
	f := v.Frame()
	if !m.links(v) {
		return false
	}
	m.awaited, m.received = max(0, m.awaited-1), m.received+len(f.Payload.Bytes())
	if m.received >= rbcast.PullBytes {
		// The peer ends its answer here.
		m.awaited = 0
	}
	return true
}

func (m *Machine) links(v atomicbcast.Frame) bool {
	f := v.Frame()
	if above, ok := m.frames.MarkAbove(f.Sender, f.Position); ok && above == v.Head().Mark {
		return true
	}
	below, ok := m.frames.MarkBelow(f.Sender, f.Position)
	return ok && below == f.Certificate.Before()
}

// Mended reports that a frame has been stored again. It returns true if that was the
// last known damage.
func (m *Machine) Mended(stream int, position uint64) (done bool) {
	before := m.State()
	m.remove(stream, position)
	return before != Sound && m.State() == Sound
}

func (m *Machine) find(stream int, position uint64) int {
	return slices.IndexFunc(m.holes, func(h hole) bool { return h.has(stream, position) })
}

// remove takes one frame out of each hole that has it, which may split that in two.
func (m *Machine) remove(stream int, position uint64) {
	for i := m.find(stream, position); i >= 0; i = m.find(stream, position) {
		h := m.holes[i]
		rest := []hole{{stream, h.first, position - 1}, {stream, position + 1, h.last}}
		m.holes = slices.Replace(m.holes, i, i+1, slices.DeleteFunc(rest, func(h hole) bool { return h.first > h.last })...)
	}
}

package sim

import "time"

// Latency bounds a message's delay in a calm world.
const Latency = 2 * time.Millisecond

// Links says what a network may do to messages during the storm.
type Links int

const (
	// Lossy links delay, reorder, duplicate and drop.
	Lossy Links = iota
	// Reliable links delay and reorder, but deliver every message once. A
	// partition holds messages back.
	Reliable
	// Ordered links are reliable, and keep each sender's order.
	Ordered
)

// Network carries messages of type M between numbered parties: members from 1 to
// World.Nodes, and clients or later members above that.
//
// How rough it is during the storm is drawn from the seed, so that some runs
// have one kind of fault in plenty and others none of it. Once the world is calm,
// every message arrives in order within Latency.
type Network[M any] struct {
	// Hold, if set, lets an adversary steer the storm. It returns an extra delay
	// for a message, which ends with the storm at the latest.
	Hold func(from, to int, m M) time.Duration

	world   *World
	links   Links
	label   func(M) string
	deliver func(from, to int, m M)

	loss, duplication, lateness float64
	lag                         time.Duration
	state                       map[[2]int]*link
	// drains counts the calls of Drain.
	drains int
}

type link struct {
	cutUntil time.Duration
	// last is when the latest message that keeps its place arrives.
	last time.Duration
}

// NewNetwork returns a network that hands each message that arrives to deliver.
// Call World.StormFor first. The label describes a message in a trace.
func NewNetwork[M any](w *World, links Links, label func(M) string, deliver func(from, to int, m M)) *Network[M] {
	n := &Network[M]{
		world: w, links: links, label: label, deliver: deliver, state: map[[2]int]*link{},
		lateness: Pick(w, 0, 0.02, 0.1, 0.4),
		lag:      Pick(w, 5*Latency, 25*Latency, 100*Latency),
	}
	if links == Lossy {
		n.loss, n.duplication = Pick(w, 0, 0, 0.02, 0.2), Pick(w, 0, 0.05)
	}
	if storm := w.Storm(); storm > 0 && w.Nodes > 1 {
		for range Pick(w, 0, 1, 2, 4) {
			w.After(w.Between(0, storm), func() { n.partition(w.Between(0, storm/2)) })
		}
	}
	return n
}

// Cut stops what one party sends to another for d, or until the storm ends.
func (n *Network[M]) Cut(from, to int, d time.Duration) {
	l := n.link(from, to)
	l.cutUntil = max(l.cutUntil, n.world.now+min(d, n.world.Storm()))
}

// Send puts a message on its way. The message must not change afterwards.
func (n *Network[M]) Send(from, to int, m M) {
	w, l := n.world, n.link(from, to)
	delay, keepsPlace := w.Between(Latency/10, Latency), true
	if storm := w.Storm(); storm > 0 {
		cut := l.cutUntil > w.now
		if n.links == Lossy && (cut || w.Chance(n.loss)) {
			w.Count("network: lost")
			n.record(from, to, m, true)
			return
		}
		if w.Chance(n.duplication) {
			w.Count("network: duplicated")
			n.arrive(min(w.Between(0, n.lag), storm), from, to, m)
		}
		extra := max(0, l.cutUntil-w.now)
		if w.Chance(n.lateness) {
			extra += w.Between(0, n.lag)
		}
		if n.Hold != nil {
			extra += n.Hold(from, to, m)
		}
		delay, keepsPlace = delay+min(extra, storm), extra == 0 || n.links == Ordered
	}
	if keepsPlace {
		l.last = max(l.last, w.now+delay)
		delay = l.last - w.now
	} else {
		w.Count("network: late")
	}
	n.arrive(delay, from, to, m)
}

// Drain loses every message that is on its way.
func (n *Network[M]) Drain() { n.drains++ }

func (n *Network[M]) arrive(delay time.Duration, from, to int, m M) {
	sent := n.drains
	n.world.After(delay, func() {
		lost := n.drains != sent
		n.record(from, to, m, lost)
		if !lost {
			n.deliver(from, to, m)
		}
	})
}

func (n *Network[M]) record(from, to int, m M, lost bool) {
	if w := n.world; w.trace != nil {
		w.trace.add(step{at: w.now, from: from, to: to, text: n.label(m), lost: lost})
	}
}

// partition cuts some members off from the rest, in one direction or in both.
func (n *Network[M]) partition(d time.Duration) {
	w := n.world
	side := w.Choose(1 + w.Rand.IntN(w.Nodes-1))
	inside := make([]bool, w.Nodes+1)
	for _, member := range side {
		inside[member] = true
	}
	kind, both := "one-way partition", w.Chance(0.6)
	if both {
		kind = "partition"
	}
	w.Count("network: " + kind)
	w.Note(side[0], "%s of %v for %v", kind, side, d.Round(time.Millisecond))
	for _, a := range side {
		for b := 1; b <= w.Nodes; b++ {
			if !inside[b] {
				n.Cut(a, b, d)
				if both {
					n.Cut(b, a, d)
				}
			}
		}
	}
}

func (n *Network[M]) link(from, to int) *link {
	l := n.state[[2]int{from, to}]
	if l == nil {
		l = &link{}
		n.state[[2]int{from, to}] = l
	}
	return l
}

// Package sim is a deterministic simulator for distributed protocols.
//
// A World is one run: a virtual clock, a queue of events and one source of
// randomness, all fixed by a seed. A Scenario puts members on a Network inside
// it, sets an adversary on them, and checks what they do. The same case always
// gives the same run, so every violation can be replayed.
//
// To keep that true, a scenario starts no goroutine, reads no real clock, draws
// only from World.Rand, and never acts on the order of a map.
package sim

import (
	"container/heap"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
)

// maxEvents ends a run that is busy without its clock getting anywhere.
const maxEvents = 2_000_000

// Honest is the adversary that controls no member.
const Honest = "none"

// epoch is when every run starts. It is not the zero time, which the protocols
// use for "never".
var epoch = time.Unix(1_000_000_000, 0)

// World is the clock, the event queue and the randomness of one run.
type World struct {
	Case
	// Rand is the run's only source of randomness.
	Rand *rand.Rand

	now, calm   time.Duration
	queue       queue
	scheduled   uint64
	events      int
	fingerprint uint64
	counts      Counts
	trace       *Trace
}

// Now returns the virtual time.
func (w *World) Now() time.Time { return epoch.Add(w.now) }

// Elapsed returns how much virtual time has passed.
func (w *World) Elapsed() time.Duration { return w.now }

// StormFor lets faults happen for d from now. After that the world is calm: the
// network is timely and loses nothing, and a scenario must stop its own benign
// faults too. A world starts calm.
func (w *World) StormFor(d time.Duration) { w.calm = w.now + d }

// Storm returns how long faults will still go on, or zero.
func (w *World) Storm() time.Duration { return max(0, w.calm-w.now) }

// After runs do once d has passed. Events that fall due together run in the
// order in which they were scheduled.
func (w *World) After(d time.Duration, do func()) {
	w.scheduled++
	heap.Push(&w.queue, &event{at: w.now + max(d, 0), order: w.scheduled, do: do})
}

// At runs do at t, or at once if t has passed.
func (w *World) At(t time.Time, do func()) { w.After(t.Sub(w.Now()), do) }

// RunUntil runs events until done, which it asks before each, and reports whether
// that happened within limit. If not, the clock has moved on by limit.
func (w *World) RunUntil(limit time.Duration, done func() bool) bool {
	end := w.now + limit
	for !done() {
		if len(w.queue) == 0 || w.queue[0].at > end {
			w.now = end
			return done()
		}
		if w.events++; w.events > maxEvents {
			w.Fail("progress", "still busy after %d events", maxEvents)
		}
		e := heap.Pop(&w.queue).(*event)
		w.now = e.at
		w.fingerprint = (w.fingerprint ^ uint64(e.at) ^ e.order<<40) * 0x100000001b3
		e.do()
	}
	return true
}

// RunFor runs events for d.
func (w *World) RunFor(d time.Duration) { w.RunUntil(d, func() bool { return false }) }

// Fail ends the run with a violation of the named property. It does not return.
func (w *World) Fail(property, format string, args ...any) {
	panic(&Violation{Property: property, Detail: fmt.Sprintf(format, args...)})
}

// Count records that a branch worth knowing about was reached.
func (w *World) Count(branch string) { w.counts[branch]++ }

// Chance is true with probability p.
func (w *World) Chance(p float64) bool { return w.Rand.Float64() < p }

// Between returns a duration from low to high.
func (w *World) Between(low, high time.Duration) time.Duration {
	return low + time.Duration(w.Rand.Int64N(int64(high-low)+1))
}

// Choose returns k different members out of 1 to Nodes, in order.
func (w *World) Choose(k int) []int {
	members := w.Rand.Perm(w.Nodes)[:k]
	for i := range members {
		members[i]++
	}
	slices.Sort(members)
	return members
}

// Liars picks the faulty members: usually f of them, and sometimes fewer. There
// are none if the adversary is Honest.
func (w *World) Liars(f int) []int {
	if w.Adversary == Honest || f == 0 {
		return nil
	}
	if w.Chance(0.2) {
		f = 1 + w.Rand.IntN(f)
	}
	liars := w.Choose(f)
	for _, member := range liars {
		w.Name(member, fmt.Sprintf("member %d, a liar", member))
	}
	return liars
}

// Pick returns one of the options.
func Pick[T any](w *World, options ...T) T { return options[w.Rand.IntN(len(options))] }

// Alarm calls a function at the earliest time that it was set to since it last
// rang. It spares a member that asks to be woken after every step from filling
// the queue.
type Alarm struct {
	world *World
	ring  func()
	due   time.Time
}

// NewAlarm returns an alarm that is not set.
func (w *World) NewAlarm(ring func()) *Alarm { return &Alarm{world: w, ring: ring} }

// Set makes the alarm ring no later than t. It ignores the zero time.
func (a *Alarm) Set(t time.Time) {
	if t.IsZero() || (!a.due.IsZero() && !t.Before(a.due)) {
		return
	}
	a.due = t
	a.world.At(t, func() {
		if a.due.Equal(t) {
			a.due = time.Time{}
			a.ring()
		}
	})
}

type event struct {
	at    time.Duration
	order uint64
	do    func()
}

type queue []*event

func (q queue) Len() int      { return len(q) }
func (q queue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q queue) Less(i, j int) bool {
	return q[i].at < q[j].at || (q[i].at == q[j].at && q[i].order < q[j].order)
}
func (q *queue) Push(e any) { *q = append(*q, e.(*event)) }
func (q *queue) Pop() any {
	last := len(*q) - 1
	e := (*q)[last]
	(*q)[last], *q = nil, (*q)[:last]
	return e
}

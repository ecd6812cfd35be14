package consensus

import (
	"math"
	"slices"
	"time"
)

const (
	// maxDoublings bounds how far wrong suspicions stretch a timeout.
	maxDoublings = 7
	// calmTimeouts is how many of a member's timeouts must pass without a
	// suspicion before its timeout is halved.
	calmTimeouts = 40
	// signaturesAwaited is how many signatures may lie between the start of a
	// wait and the awaited message: the sender may be one behind, its wormhole
	// may be busy with another, and then comes the message itself.
	signaturesAwaited = 3
)

// Detector suspects members whose expected valid message is overdue. Only the
// speed of consensus depends on it, never its safety.
//
// A suspected member stays suspected until it takes part again. One detector
// should therefore serve a whole series of instances, so that a dead member
// costs one timeout in all.
type Detector struct {
	self    int
	base    time.Duration
	signing time.Duration
	starved bool
	members []watch
}

type watch struct {
	suspected bool
	doublings int
	// calmSince is the time of the last suspicion, or of the last halving.
	calmSince time.Time
}

// NewDetector returns the detector of member self, one of n. The base timeout
// should cover a few network delays and disk writes.
func NewDetector(n, self int, base time.Duration) *Detector {
	return &Detector{self: self, base: base, members: make([]watch, n)}
}

// Signed reports how long the own wormhole took over a signature. Timeouts allow
// for the others being as slow, so that slow TPMs need no tuning.
func (d *Detector) Signed(took time.Duration) {
	// One stall must not leave this member deaf to a crash for long.
	const slowest = 2 * time.Second
	took = min(took, slowest)
	if d.signing == 0 {
		d.signing = took
	}
	d.signing += (took - d.signing) / 4
}

// Signing returns how long the own wormhole has lately taken over a signature.
func (d *Detector) Signing() time.Duration { return d.signing }

// SetStarved says whether instances keep deciding without some correct member's
// work. That is a sign of timeouts too short, though no instance runs long.
func (d *Detector) SetStarved(starved bool) { d.starved = starved }

// Heard reports a valid message from a member. If it was suspected, that was
// wrong, and its timeout doubles.
func (d *Detector) Heard(member int) {
	if w := &d.members[member-1]; w.suspected {
		w.suspected = false
		w.doublings = min(w.doublings+1, maxDoublings)
	}
}

// Suspected reports whether a member is under suspicion.
func (d *Detector) Suspected(member int) bool { return d.members[member-1].suspected }

// Suspect puts another member under suspicion without waiting, because the
// caller knows that nothing will come from it.
func (d *Detector) Suspect(member int, now time.Time) {
	if w := &d.members[member-1]; member != d.self && !w.suspected {
		w.suspected, w.calmSince = true, now
	}
}

// Await waits, in the given round, for the members for which missing is true.
// The wait began at since. It returns the time at which the next of them falls
// due, or the zero time when all are suspected and the wait is over.
func (d *Detector) Await(round uint64, since, now time.Time, missing func(member int) bool) time.Time {
	var next time.Time
	for member := 1; member <= len(d.members); member++ {
		if member == d.self || d.Suspected(member) || !missing(member) {
			continue
		}
		due := since.Add(d.Timeout(member, round, now))
		if !now.Before(due) {
			d.Suspect(member, now)
		} else if next.IsZero() || due.Before(next) {
			next = due
		}
	}
	return next
}

// Timeout returns how long a member may keep a round waiting.
//
// A liar can earn a long timeout by being late on purpose, and then use all of
// it on every turn. So in the first f+1 rounds, one of which has a correct
// coordinator, nobody gets more than the fastest quorum needs. But liars can also
// be quick on purpose, so that limit is lifted while work starves.
func (d *Detector) Timeout(member int, round uint64, now time.Time) time.Duration {
	unit := d.base + signaturesAwaited*d.signing
	for i := range d.members {
		d.members[i].calm(unit, now)
	}
	doublings := d.members[member-1].doublings
	if doublings > 0 && !d.starved && round <= uint64(Faults(len(d.members))+1) {
		doublings = min(doublings, d.quorumDoublings())
	}
	return unit << doublings
}

func (d *Detector) quorumDoublings() int {
	all := make([]int, len(d.members))
	for i, w := range d.members {
		all[i] = w.doublings
		if w.suspected {
			all[i] = math.MaxInt
		}
	}
	slices.Sort(all)
	return all[Quorum(len(all))-1]
}

func (w *watch) calm(unit time.Duration, now time.Time) {
	for w.doublings > 0 {
		end := w.calmSince.Add(calmTimeouts * unit << w.doublings)
		if now.Before(end) {
			return
		}
		w.doublings, w.calmSince = w.doublings-1, end
	}
}

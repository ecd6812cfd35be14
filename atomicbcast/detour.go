package atomicbcast

import (
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Detour lets the caller order batches outside the instances for a while, as Pawl's
// express runs do. Without one, the machine is the paper's protocol and nothing else.
//
// A detour begins after some instance. Meanwhile the caller takes the own batches with
// Lend, and hands back everybody's, in order, with Append. The next instance ends it.
// The caller tells it of each decision before the next Step.
type Detour interface {
	// Read is told of each frame beyond the last cut, unless it convicts its sender.
	Read(sender int, position uint64, p *Payload)
	// Endorse has the last word on a cut whose frames have been read. work says whether
	// the cut covers a batch or a motion. The answer may depend only on the earlier
	// decisions and on the covered frames, and must stay true for any larger cut.
	Endorse(cut Cut, work bool) bool
	// Decide is asked before a decided cut is delivered, at each step until it agrees.
	// The decision leaves out skip instance numbers.
	Decide(cut Cut) (skip uint64, ok bool)

	// Holds reports that batches are to stay out of the own stream.
	Holds() bool
	// Speak returns motions for the own stream, or none. They go into the draft of this
	// very step.
	Speak() []Motion
}

// loan is an own batch that the detour is to order.
type loan struct {
	*Batch
	since time.Time
	// carried is set if it is in the own stream too.
	carried bool
}

// Lend returns the own batches that the detour is to order next, and since when the
// oldest that it has not ordered has been out. They count as accepted until Append
// settles them. Those that it has not go into the stream once the detour lets go.
func (m *Machine) Lend(now time.Time) (batches []*Batch, oldest time.Time) {
	q := &m.author.queue
	// All members together lend about a quarter of a window.
	room := max(m.bounds.Weight/(4*len(m.streams)), m.bounds.minShare) + m.bounds.reserve - q.lentWeight
	lend := func(b *Batch, carried bool) {
		batches, q.lent = append(batches, b), append(q.lent, loan{Batch: b, since: now, carried: carried})
		room, q.lentWeight = room-b.weight(), q.lentWeight+b.weight()
	}
	// What the stream still carries is older than the queue, and must not be overtaken.
	for len(q.carried) > 0 && q.carried[0].weight() <= room {
		lend(q.carried[0], true)
		q.carried = q.carried[1:]
	}
	if len(q.carried) == 0 && q.fits(room) {
		for _, b := range q.take(room, frameWeight) {
			lend(b, false)
		}
	}
	if len(q.lent) > 0 {
		oldest = q.lent[0].since
	}
	return batches, oldest
}

// Append delivers the batches that the detour has ordered next, which the caller stores
// at that position of a stream of its own. The decision counts as an instance, and
// repeats the last cut.
func (m *Machine) Append(stream int, position uint64, p *Payload) *Decision {
	m.appended++
	d := &Decision{Instance: m.Decided(), Cut: make(Cut, len(m.streams)), Weight: limit.FrameOverhead}
	for i, s := range m.streams {
		d.Cut[i] = s.cut.Position
	}
	q := &m.author.queue
	for _, c := range p.batches {
		b := m.place(newDelivery(stream, position, c))
		d.Batches, d.Weight = append(d.Batches, b), d.Weight+c.weight()
		// A leader could censor a client by swapping its batches. One that it has put before
		// its predecessor stays out on loan, and so becomes overdue.
		_, own := q.accepted[b.sum]
		if own && (b.Verdict != OutOfTurn || !q.lends(continuation{b.Session, b.Sequence})) {
			delete(q.accepted, b.sum)
		}
	}
	m.forgetSettled()
	return d
}

// forgetSettled drops the own batches that are ordered or refused, whoever brought them.
func (m *Machine) forgetSettled() {
	q := &m.author.queue
	settled := func(b *Batch) bool {
		if m.sessions.lookup(b.BatchHeader).Verdict == Repeated {
			delete(q.accepted, b.sum)
		}
		_, waits := q.accepted[b.sum]
		return !waits
	}
	q.drop(settled)
	q.carried = slices.DeleteFunc(q.carried, settled)
	q.lent = slices.DeleteFunc(q.lent, func(l loan) bool {
		done := settled(l.Batch)
		if done {
			q.lentWeight -= l.weight()
		}
		return done
	})
}

// lends reports whether a batch that ends at c is out on loan, and not settled.
func (q *queue) lends(c continuation) bool {
	for _, l := range slices.Backward(q.lent) {
		if l.continuation(l.Len()) == c {
			_, waits := q.accepted[l.sum]
			return waits
		}
	}
	return false
}

// recall takes back what is out on loan, ahead of all that came later.
func (q *queue) recall() {
	if len(q.lent) == 0 {
		return
	}
	var carried, queued []*Batch
	for _, l := range q.lent {
		if l.carried {
			carried = append(carried, l.Batch)
		} else {
			queued = append(queued, l.Batch)
			q.count(l.Session.Client, l.weight())
		}
	}
	q.carried, q.batches = append(carried, q.carried...), append(queued, q.batches...)
	q.lent, q.lentWeight = nil, 0
}

// consult asks the detour what it changes about the own next frame.
func (m *Machine) consult(mayDraft bool, c *composition) {
	detour, read := m.cfg.Detour, m.readCut()
	c.running, c.mayStart = detour.Endorse(read, c.running), detour.Endorse(read, true)
	c.holds = detour.Holds()
	if !c.holds {
		m.author.queue.recall()
	}
	if mayDraft {
		c.remark = detour.Speak()
	}
}

// composition is what a detour has a say in.
type composition struct {
	// running is set if the frames read so far are a reason to run the instance, and
	// mayStart if a batch would be one.
	running, mayStart bool
	// holds keeps batches out of the frame, and remark must go into it.
	holds  bool
	remark []Motion
}

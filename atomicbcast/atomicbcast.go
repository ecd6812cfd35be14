// Package atomicbcast puts clients' batches in one agreed order, from reliable
// broadcast and a series of endorsement consensus instances. It is HT_2FBAB, from
// section 4 of Correia, Veronese and Lung. The paper gives that in prose, as three
// parts:
//
//  1. Hadzilacos and Toueg's transformation: reliably broadcast each message,
//     propose those that are not yet ordered to the next consensus, and deliver
//     its decision in a fixed order. See Submit, propose and deliver.
//  2. MR_2FBEC as the consensus. That is Algorithm 2, whose line 7 also requires
//     that the member endorses the coordinator's value. See package mr2fbc.
//  3. A member endorses what the reliable broadcast has delivered to it, the set
//     R_delivered. See endorse.
//
// A member carries batches in its stream. Where the paper decides a set of
// messages, instance k decides cut k: how many frames of each stream are ordered.
// Delivery expands the cut by a fixed rule that drops forged, repeated and
// out-of-turn batches. Named one-shot agreements, by Algorithm 2 or 3, share the
// same streams.
//
// A Machine is deterministic: it has no goroutine, clock, socket or file. What it
// decides depends only on the frames that it has read, so recovery is a snapshot
// and the stored frames after it.
package atomicbcast

import (
	"errors"
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/consensus/mr2fbc"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/rbcast"
)

// Config describes one member.
type Config struct {
	Group rbcast.Group
	// Self is the own member's number, or 0 for one that only follows the order.
	Self int
	// Epoch counts the changes of Group. To change it, make a new machine from
	// a snapshot, at the same instance on all members.
	Epoch uint64
	// Timeout is the muteness detector's base timeout.
	Timeout time.Duration
	// Admit says which authentic batches may be ordered. It is asked once for
	// each, in order, and must answer alike on all members.
	Admit func(Delivery) bool
	// Coin flips an unpredictable coin, for agreements that use BO.
	Coin func() bool
	// Window bounds what is read ahead of the order. Leave it zero outside tests.
	Window Window
}

// Machine is one member's part in the atomic broadcast. It is not safe for
// concurrent use.
type Machine struct {
	cfg      Config
	bounds   bounds
	rb       *rbcast.Machine[*Payload]
	detector *consensus.Detector
	streams  []*stream
	self     *stream

	// instance is the one under way; all before it are decided. The previous one
	// still receives late votes, so that the muteness detector stops suspecting a
	// member that is only slow.
	instance          uint64
	current, previous *mr2fbc.Instance

	halted, quiet bool

	sessions   sessions
	agreements agreements
	author     author
}

// Effects is what one step wants done.
type Effects struct {
	rbcast.Effects[*Payload]
	// Read lists the frames that were delivered. Store them, in this order, and
	// serve them to members that pull.
	Read []Frame
	// Convictions lists the members whose streams ended in this step.
	Convictions []Conviction
	// Decision, if not nil, is the next part of the order. Call Step again at once.
	//
	// Tell no one of it before all frames read so far are durable, or a power cut
	// could make this member forget what it has acknowledged. That wait is not
	// needed if this member voted for the decision and nobody can call Abandon.
	Decision *Decision
	// Draft, if not nil, is to be made durable, certified, and passed to
	// Broadcast.
	Draft *rbcast.Draft[*Payload]
}

// New returns a machine that starts from a snapshot, or from nothing if that is
// nil. Offer it the stored frames that follow.
func New(cfg Config, snapshot []byte) (*Machine, error) {
	n := len(cfg.Group.Members)
	self, ok := cfg.Group.Index(cfg.Self)
	if !ok {
		self = -1
	}
	switch {
	case n < 1 || n > limit.Members:
		return nil, fmt.Errorf("a group of %d members: it takes 1 to %d", n, limit.Members)
	case cfg.Admit == nil || cfg.Coin == nil:
		return nil, errors.New("the configuration needs Admit and Coin")
	}
	bounds, err := newBounds(cfg.Window)
	if err != nil {
		return nil, err
	}
	m := &Machine{cfg: cfg, bounds: bounds, detector: consensus.NewDetector(n, self+1, cfg.Timeout), instance: 1}
	m.author.queue.bounds, m.author.pace.step = bounds, bounds.paceStep
	for i, member := range cfg.Group.Members {
		start := streamState{Head: rbcast.Head{Mark: member.Wormhole.Origin()}}
		m.streams = append(m.streams, &stream{sender: member.Number, slot: i + 1, cut: start})
	}
	if ok {
		m.self = m.streams[self]
	} else {
		m.self = new(stream) // A follower's own stream stays empty.
	}
	m.sessions.init()
	m.agreements.init(cfg, self+1, bounds.paceStep)
	if snapshot != nil {
		if err := m.restore(snapshot); err != nil {
			return nil, fmt.Errorf("snapshot: %w", err)
		}
	}
	heads := make([]rbcast.Head, n)
	for i, s := range m.streams {
		heads[i] = s.cut.Head
	}
	m.rb, err = rbcast.New[*Payload](rbcast.Config{Group: cfg.Group, Self: cfg.Self, Heads: heads, Patience: cfg.Timeout})
	if err != nil {
		return nil, err
	}
	for _, s := range m.streams {
		if s.cut.convicted {
			m.rb.End(s.sender)
		}
	}
	m.begin()
	return m, nil
}

// Streams returns the broadcast underneath, which takes frames, announcements
// and news of links. Only the Machine may call its Next, End, Draft and Step.
func (m *Machine) Streams() *rbcast.Machine[*Payload] { return m.rb }

// Signed reports how long the own wormhole took over a signature.
func (m *Machine) Signed(took time.Duration) {
	m.detector.Signed(took)
	m.agreements.signing = m.detector.Signing()
}

// Halt stops the machine from deciding or drafting, for good. It goes on reading
// frames, so that it can serve them.
func (m *Machine) Halt() { m.halted = true }

// Abandon gives up the current instance, so that votes already cast in it count
// for nothing. That is safe only if no correct member has decided it, and all
// have halted. Go on with a new machine, from a snapshot.
func (m *Machine) Abandon() {
	m.instance++
	m.begin()
}

// Quiet reports that the last step left nothing to say, now or on a timer. The
// machine then drafts only if it is given something new.
func (m *Machine) Quiet() bool { return m.quiet }

// Decided returns the last decided instance, or 0.
func (m *Machine) Decided() uint64 { return m.instance - 1 }

// OwnVotes returns the votes in the own frames that no cut covers yet.
func (m *Machine) OwnVotes() (votes []Vote) {
	for _, f := range m.self.frames {
		votes = append(votes, f.votes...)
	}
	return votes
}

// Ordered returns the end of a stream at the last decided cut, and whether the
// cut covers a frame that convicts its sender.
func (m *Machine) Ordered(sender int) (head rbcast.Head, convicted bool) {
	i, ok := m.cfg.Group.Index(sender)
	if !ok {
		return rbcast.Head{}, false
	}
	return m.streams[i].cut.Head, m.streams[i].cut.convicted
}

// Step reads what has arrived and returns what follows from it. Call it after
// each run of events, and at Effects.Again. Set mayDraft when the wormhole is
// free and no earlier draft is outstanding.
func (m *Machine) Step(now time.Time, mayDraft bool) Effects {
	var e Effects
	m.read(now, &e)
	if value, ok := m.current.Decision(); ok && !m.halted {
		m.author.others = m.unordered() - m.self.weight
		e.Decision, m.quiet = m.deliver(value), false
		m.author.crowd, m.author.decided = countSessions(e.Decision.Batches), now
		return e
	}
	draft, again := m.compose(now, mayDraft)
	m.quiet = mayDraft && draft == nil && again.IsZero()
	again = earliest(again, m.fetchProposed(now))
	e.Effects, e.Draft = m.rb.Step(now), draft
	e.Again = earliest(e.Again, again)
	return e
}

// Status is a member's view of the ordering.
type Status struct {
	// Instance is the one under way, and Round its highest open round.
	Instance, Round uint64
	// Coordinator is the member that proposes in that round.
	Coordinator          int
	Suspected, Convicted []int
	// Queued is the weight of the batches that wait for a frame, and Unordered
	// counts the frames that have been read and wait for a cut.
	Queued, Unordered int
}

// Status reports on the ordering.
func (m *Machine) Status() Status {
	round := m.current.Round()
	status := Status{
		Instance:    m.instance,
		Round:       round,
		Coordinator: m.streams[m.current.Coordinator(round)-1].sender,
		Queued:      m.author.queue.weight,
	}
	for _, s := range m.streams {
		status.Unordered += len(s.frames)
		if s.read().convicted {
			status.Convicted = append(status.Convicted, s.sender)
		} else if m.detector.Suspected(s.slot) {
			status.Suspected = append(status.Suspected, s.sender)
		}
	}
	return status
}

// earliest treats the zero time as never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || (!b.IsZero() && b.Before(a)) {
		return b
	}
	return a
}

package atomicbcast

import (
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/consensus/bo2fbc"
	"github.com/pawl-bft/pawl/consensus/mr2fbc"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Propose makes this member take part in a named agreement, with its own value: the
// v of Algorithm 2 for MR, or of Algorithm 3 for BO. If it takes part already, the
// first value stands. A member that never proposes stays silent, but still learns
// the decision.
func (m *Machine) Propose(t Topic, value string) error {
	switch {
	case m.cfg.Self == 0:
		return errors.New("this machine only follows the order")
	case t.Protocol != MR && t.Protocol != BO:
		return errors.New("unknown protocol: use MR or BO")
	case t.Name == "" || len(t.Name) > limit.NameSize:
		return fmt.Errorf("the name has %d bytes: use 1 to %d", len(t.Name), limit.NameSize)
	case len(value) > limit.ValueSize:
		return fmt.Errorf("the value has %d bytes: use at most %d, or agree on its hash", len(value), limit.ValueSize)
	case t.Protocol == BO && value != bo2fbc.Zero && value != bo2fbc.One:
		return fmt.Errorf("the protocol of Ben-Or is binary: propose %s or %s, or use MR for other values", bo2fbc.Zero, bo2fbc.One)
	}
	return m.agreements.propose(t, value)
}

// Agreed returns a named agreement's decision, once a cut covers the messages
// that made it. From then on it is part of every snapshot.
func (m *Machine) Agreed(t Topic) (string, bool) {
	if a := m.agreements.all[t]; a != nil && a.settled() {
		return a.decision, true
	}
	return "", false
}

// agreements runs the named agreements.
type agreements struct {
	cfg      Config
	n, self  int
	paceStep time.Duration
	// signing is how long the own wormhole takes, which timeouts must allow for.
	signing time.Duration
	all     map[Topic]*agreement
	// undecided is sorted by topic.
	undecided []*agreement
	// pending holds the motions to send next. It is worked out again from undecided
	// when stale is set, or when the time wake has come.
	stale   bool
	wake    time.Time
	pending []Motion
	// blocked says, by slot, whose streams may not be read further. See review.
	blocked []bool
}

type agreement struct {
	topic Topic
	// said is each member's last step in the frames read, and saidAtCut in those
	// that the last cut covers.
	said, saidAtCut []consensus.Step

	// live hears the frames as they are read, and speaks for this member. It has
	// a detector of its own: an operator who does not propose is not mute in the
	// log. It is nil once it has decided.
	live     consensus.Instance
	detector *consensus.Detector
	proposal *string
	pace     pace

	// atCut hears only the covered frames, kept in history. So it is the same on
	// all members, and can go into a snapshot. It is nil once it has decided.
	atCut    consensus.Instance
	history  []spoken
	decision string
}

type spoken struct {
	slot int
	consensus.Message
}

func (a *agreement) settled() bool { return a.atCut == nil }

func (as *agreements) init(cfg Config, self int, paceStep time.Duration) {
	n := len(cfg.Group.Members)
	*as = agreements{cfg: cfg, n: n, self: self, paceStep: paceStep, all: map[Topic]*agreement{}, blocked: make([]bool, n)}
}

func (as *agreements) open(t Topic) *agreement {
	if a := as.all[t]; a != nil {
		return a
	}
	a := &agreement{topic: t, pace: pace{step: as.paceStep}, said: make([]consensus.Step, as.n), saidAtCut: make([]consensus.Step, as.n)}
	a.detector = consensus.NewDetector(as.n, as.self, as.cfg.Timeout)
	a.live, a.atCut = as.instance(a, a.detector), as.instance(a, consensus.NewDetector(as.n, as.self, as.cfg.Timeout))
	as.all[t] = a
	i, _ := slices.BinarySearchFunc(as.undecided, t, func(a *agreement, t Topic) int { return a.topic.compare(t) })
	as.undecided = slices.Insert(as.undecided, i, a)
	return a
}

func (as *agreements) instance(a *agreement, detector *consensus.Detector) consensus.Instance {
	propose := func() (string, bool) {
		if a.proposal == nil {
			return "", false
		}
		return *a.proposal, true
	}
	if a.topic.Protocol == BO {
		return bo2fbc.New(bo2fbc.Config{N: as.n, Self: as.self, Detector: detector, Propose: propose, Coin: as.cfg.Coin})
	}
	// The name picks the first coordinator, so that no member's value always wins.
	sum := sha256.Sum256([]byte(a.topic.Name))
	rotation := binary.BigEndian.Uint64(sum[:])
	return mr2fbc.New(mr2fbc.Config{N: as.n, Self: as.self, Rotation: rotation, Detector: detector, Propose: propose})
}

// joined reports whether this member speaks in a. One that has spoken goes on after
// its process starts again, because the others may need its votes, although the
// value that its operator proposed is lost by then.
func (as *agreements) joined(a *agreement) bool {
	return a.proposal != nil || a.said[as.self-1].Round > 0
}

func (as *agreements) propose(t Topic, value string) error {
	if a := as.all[t]; a == nil || (a.live != nil && !as.joined(a)) {
		joined := 0
		for _, a := range as.undecided {
			if as.joined(a) {
				joined++
			}
		}
		if joined >= limit.OpenAgreements {
			return fmt.Errorf("this member takes part in %d undecided agreements, which is the limit: "+
				"have the other operators propose in those first", joined)
		}
	}
	if a := as.open(t); a.live != nil && a.proposal == nil {
		a.proposal, as.stale = &value, true
	}
	return nil
}

// check returns the offence, if the motions repeat an id.
func (as *agreements) check(slot int, motions []Motion) error {
	for i, m := range motions {
		if m.Epoch != as.cfg.Epoch {
			continue
		}
		var said consensus.Step
		if a := as.all[m.Topic]; a != nil {
			said = a.said[slot-1]
		}
		for _, earlier := range motions[:i] {
			if earlier.Epoch == m.Epoch && earlier.Topic == m.Topic {
				said = earlier.Step
			}
		}
		if m.Compare(said) <= 0 {
			return fmt.Errorf("in agreement %q it spoke in round %d, phase %d after it had spoken in round %d, phase %d",
				m.Topic.Name, m.Round, m.Phase, said.Round, said.Phase)
		}
	}
	return nil
}

// read takes a frame's checked motions, and returns those that count.
func (as *agreements) read(slot int, motions []Motion) []Motion {
	var counted []Motion
	for _, m := range motions {
		if m.Epoch == as.cfg.Epoch {
			as.hear(as.open(m.Topic), slot, m.Message)
			counted = append(counted, m)
		}
	}
	if len(counted) > 0 {
		as.review()
	}
	return counted
}

func (as *agreements) hear(a *agreement, slot int, m consensus.Message) {
	a.said[slot-1] = m.Step
	if a.live == nil {
		return
	}
	a.live.Receive(slot, m)
	if _, ok := a.live.Decision(); ok {
		a.live, a.detector, a.proposal = nil, nil, nil
	}
}

// review drops the agreements that are decided, and finds the streams that must wait:
// those that have run ahead in some agreement, or speak in more than 64 undecided
// ones. A liar cannot decide a name alone, so that bounds the names that it can make
// the others keep.
func (as *agreements) review() {
	as.undecided = slices.DeleteFunc(as.undecided, func(a *agreement) bool { return a.live == nil })
	as.stale = true
	for i := range as.blocked {
		open, ahead := 0, false
		for _, a := range as.undecided {
			open += int(min(1, a.said[i].Round))
			ahead = ahead || a.live.Ahead(i+1)
		}
		as.blocked[i] = ahead || open > limit.OpenAgreements
	}
}

func (as *agreements) ahead(slot int) bool { return as.blocked[slot-1] }

// cover takes the motions of a frame that a cut has covered, and returns the
// topics that they settle.
func (as *agreements) cover(slot int, motions []Motion) []Topic {
	var settled []Topic
	for _, m := range motions {
		if as.all[m.Topic].cover(slot, m.Message) {
			settled = append(settled, m.Topic)
		}
	}
	return settled
}

func (a *agreement) cover(slot int, m consensus.Message) (settles bool) {
	a.saidAtCut[slot-1] = m.Step
	if a.settled() {
		return false
	}
	a.history = append(a.history, spoken{slot, m})
	a.atCut.Receive(slot, m)
	a.decision, settles = a.atCut.Decision()
	if settles {
		a.atCut, a.history = nil, nil
	}
	return settles
}

// next runs the timers, and returns what to say if there is room. An agreement
// that is waiting for operators costs nothing here.
func (as *agreements) next(now time.Time, room bool) ([]Motion, time.Time) {
	if as.stale || (!as.wake.IsZero() && !now.Before(as.wake)) {
		as.stale, as.wake, as.pending = false, time.Time{}, nil
		for _, a := range as.undecided {
			if as.joined(a) {
				as.ask(a, now)
			}
		}
	}
	if !room {
		return nil, as.wake
	}
	return as.pending, as.wake
}

func (as *agreements) ask(a *agreement, now time.Time) {
	a.detector.Signed(as.signing)
	say, again := a.live.Next(now)
	if len(say) > 0 {
		// These votes are paced by their round. Rounds only open one by one, so their
		// number fits an int.
		again = a.pace.due(voteID{step: say[0].Step}, int(say[0].Round), now)
	}
	as.wake = earliest(as.wake, again)
	if again.IsZero() && len(as.pending)+len(say) <= limit.FrameVotes {
		for _, m := range say {
			as.pending = append(as.pending, Motion{Epoch: as.cfg.Epoch, Topic: a.topic, Message: m})
		}
	}
}

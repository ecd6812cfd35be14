package broadcast

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// Wormholes describes one member of a broadcast over wormholes. The driver gets
// the own wormhole, which must sign for nothing else meanwhile.
type Wormholes struct {
	Group Group
	// Run names this use of the wormholes, and is the same at all members.
	Run [32]byte
	// Verifiers has every member's wormhole, in order.
	Verifiers []wormhole.Verifier
	// Marks, if set, says where each wormhole stands at the start, and is the same
	// at all members. Otherwise they stand at their origins.
	Marks []wormhole.Mark
	// Patience is how long a frame that others hold may take to arrive before it
	// is pulled. Zero means 100 ms.
	Patience time.Duration
}

type overWormholes struct {
	cfg     Wormholes
	group   rbcast.Group
	rb      *rbcast.Machine[rbcast.Raw]
	streams []history
	// pulls has the latest unanswered pull for each member and stream, or 0.
	pulls [][]uint64

	// draft awaits its certificate, and asked says that a step has returned it.
	draft *rbcast.Draft[rbcast.Raw]
	asked bool
	err   error
}

// OverWormholes returns a broadcast on package rbcast. A payload takes one message
// delay. The broadcast itself survives any number of liars; it asks for 2t+1
// members because what runs on it needs a correct majority.
func OverWormholes(cfg Wormholes) (Broadcast, error) {
	if err := cfg.Group.Check("a broadcast over wormholes", 2); err != nil {
		return nil, err
	}
	n := cfg.Group.Members
	if len(cfg.Verifiers) != n || (cfg.Marks != nil && len(cfg.Marks) != n) {
		return nil, fmt.Errorf("%d verifiers and %d marks for %d members: give one for each", len(cfg.Verifiers), len(cfg.Marks), n)
	}
	cfg.Patience = cmp.Or(cfg.Patience, 100*time.Millisecond)
	b := &overWormholes{cfg: cfg, group: rbcast.Group{Cluster: cfg.Run}, streams: make([]history, n)}
	for i, verifier := range cfg.Verifiers {
		if verifier == nil {
			return nil, fmt.Errorf("member %d has no verifier: give one for each", i+1)
		}
		b.group.Members = append(b.group.Members, rbcast.Member{Number: i + 1, Wormhole: verifier})
		b.pulls = append(b.pulls, make([]uint64, n))
	}
	var heads []rbcast.Head
	for _, mark := range cfg.Marks {
		heads = append(heads, rbcast.Head{Mark: mark})
	}
	var err error
	if b.rb, err = rbcast.New[rbcast.Raw](rbcast.Config{Group: b.group, Self: cfg.Group.Self, Heads: heads, Patience: cfg.Patience}); err != nil {
		return nil, err
	}
	return b, nil
}

func (b *overWormholes) Group() Group { return b.cfg.Group }

func (b *overWormholes) Ready() bool {
	self := b.cfg.Group.Self
	return b.draft == nil && b.rb.Head(self).Position < b.streams[self-1].last()+Window
}

func (b *overWormholes) Send(payload []byte) {
	draft := b.rb.Draft(payload)
	b.draft, b.asked = &draft, false
}

func (b *overWormholes) Certified(cert wormhole.Certificate) {
	v, err := rbcast.Verify(b.group, frame{Sender: b.cfg.Group.Self, Position: b.draft.Position, Payload: b.draft.Payload, Certificate: cert})
	if err != nil || !b.rb.Broadcast(v) {
		b.err = errors.New("the own wormhole's certificate does not continue the own stream: check Verifiers and Marks")
		return
	}
	b.draft = nil
}

func (b *overWormholes) Next(sender int) ([]byte, bool) {
	v, ok := b.rb.Next(sender)
	if ok {
		b.streams[sender-1].add(message{kind: kindFrame, frame: v.Frame()}.bytes())
	}
	return v.Frame().Payload, ok
}

func (b *overWormholes) Receive(from int, encoded []byte) error {
	m, err := parse(encoded)
	switch g := b.cfg.Group; {
	case err != nil:
		return fmt.Errorf("a malformed message: %w", err)
	case !g.Has(from):
		return fmt.Errorf("a message from %d, which is no member", from)
	case m.kind == kindAnnounce:
		b.rb.Announced(from, m.holdings)
	case m.kind == kindPull && g.Has(m.pull.Sender):
		b.pulls[from-1][m.pull.Sender-1] = m.pull.First
	case m.kind == kindFrame && m.frame.Position == b.rb.Head(m.frame.Sender).Position+1:
		v, err := rbcast.Verify(b.group, m.frame)
		if err != nil {
			return err
		}
		b.rb.Offer(v)
	}
	return nil
}

func (b *overWormholes) Step(now time.Time) (machine.Effects[[]byte], error) {
	var effects machine.Effects[[]byte]
	send := func(to int, message []byte) {
		effects.Sends = append(effects.Sends, machine.Send{To: to, Message: message})
	}
	if b.draft != nil && !b.asked {
		effects.Draft, b.asked = &machine.Draft{Record: b.draft.Payload, After: b.draft.After, Digest: b.draft.Digest}, true
	}
	e := b.rb.Step(now)
	for _, f := range e.Push {
		b.tellOthers(message{kind: kindFrame, frame: f}, send)
	}
	if e.Announce != nil {
		for i := range e.Announce {
			e.Announce[i].Pruned = b.streams[i].pruned
		}
		b.tellOthers(message{kind: kindAnnounce, holdings: e.Announce}, send)
	}
	for _, pull := range e.Pulls {
		send(pull.Holder, message{kind: kindPull, pull: pull}.bytes())
	}
	for member, pulls := range b.pulls {
		for stream, first := range pulls {
			for _, encoded := range b.streams[stream].answer(first) {
				send(member+1, encoded)
			}
		}
		clear(pulls)
	}
	effects.Wake = e.Again
	return effects, b.err
}

func (b *overWormholes) tellOthers(m message, send func(int, []byte)) {
	encoded := m.bytes()
	for to := 1; to <= b.cfg.Group.Members; to++ {
		if to != b.cfg.Group.Self {
			send(to, encoded)
		}
	}
}

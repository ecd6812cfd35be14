package bg

import (
	"fmt"
	"time"

	wire "github.com/pawl-bft/pawl/internal/family/bgwire"
	"github.com/pawl-bft/pawl/machine"
)

// Decision is the value of one object.
type Decision struct {
	Object int
	Value  []byte
}

// Agreement is a family of safe agreement objects, numbered from 0. Each is a
// consensus that a simulator can block by failing in the middle of its proposal.
// A simulator has one proposal under way at a time, and liars are held to that, so
// t faulty ones block at most t objects.
//
// It is a machine.Machine that outputs every Decision, also for objects to which
// this simulator proposed nothing.
type Agreement struct {
	group     Group
	size      int
	valid     func(object int, value []byte) bool
	objects   map[int]*object
	proposers []proposer

	// queue has the own proposals that have not begun, and begun counts the others.
	queue []wire.Content
	begun int

	sends     []machine.Send
	decisions []Decision
}

// NewAgreement returns that many objects.
//
// A value is only decided if a correct simulator found it valid. What a correct
// simulator proposes must come to be valid at all of them, and stay so. Nil allows
// any value. With crashes only, valid is not asked.
func NewAgreement(g Group, objects int, valid func(object int, value []byte) bool) (*Agreement, error) {
	if err := g.check(); err != nil {
		return nil, err
	}
	if objects < 1 || objects > MaxObjects {
		return nil, fmt.Errorf("%d objects: give 1 to %d", objects, MaxObjects)
	}
	a := &Agreement{group: g, size: objects, valid: valid, objects: map[int]*object{}, proposers: make([]proposer, g.Simulators)}
	for i := range a.proposers {
		a.proposers[i].open = map[int]*proposal{}
	}
	return a, nil
}

// Propose offers a value to an object, once. Proposals take their turns in order,
// and one whose object is decided by then is dropped.
func (a *Agreement) Propose(object int, value []byte) error {
	switch {
	case object < 0 || object >= a.size:
		return fmt.Errorf("there is no object %d: give 0 to %d", object, a.size-1)
	case len(value) > MaxValue:
		return fmt.Errorf("a value of %d bytes: keep to %d", len(value), MaxValue)
	case a.object(object).offered:
		return fmt.Errorf("a second proposal to object %d: propose to each once", object)
	}
	a.object(object).offered = true
	a.queue = append(a.queue, wire.Content{Object: object, Value: string(value)})
	return nil
}

// Proposing reports whether a proposal is waiting or under way. A simulator that
// crashes at any other time blocks nothing.
func (a *Agreement) Proposing() bool { return len(a.queue) > 0 || a.underWay() }

func (a *Agreement) underWay() bool { return a.begun > a.proposers[a.group.Self-1].turn }

// Receive implements machine.Machine.
func (a *Agreement) Receive(from int, message []byte) error {
	if from < 1 || from > a.group.Simulators {
		return fmt.Errorf("a message from %d, which is no simulator", from)
	}
	m, err := wire.Parse(message, a.group.Simulators, a.size)
	if err != nil {
		return err
	}
	if from != m.Proposer && (m.Kind == wire.Value || m.Kind == wire.View || m.Kind == wire.Read) {
		return fmt.Errorf("a %v in another's name", m.Kind)
	}
	a.hear(from, m)
	return nil
}

// Step implements machine.Machine. It never fails.
func (a *Agreement) Step(time.Time) (machine.Effects[Decision], error) {
	for moved := true; moved; {
		moved = a.begin()
		for j := 1; j <= a.group.Simulators; j++ {
			moved = a.advance(j) || moved
		}
	}
	e := machine.Effects[Decision]{Sends: a.sends, Outputs: a.decisions}
	a.sends, a.decisions = nil, nil
	return e, nil
}

// begin takes the next own proposal off the queue, if the last one has returned.
func (a *Agreement) begin() bool {
	if len(a.queue) == 0 || a.underWay() {
		return false
	}
	next := a.queue[0]
	if a.queue = a.queue[1:]; !a.object(next.Object).decided {
		a.begun++
		a.broadcast(wire.Message{Kind: wire.Value, Proposer: a.group.Self, Turn: a.begun - 1, Content: next})
	}
	return true
}

func (a *Agreement) broadcast(m wire.Message) {
	encoded := m.Bytes()
	for to := 1; to <= a.group.Simulators; to++ {
		if to != a.group.Self {
			a.sends = append(a.sends, machine.Send{To: to, Message: encoded})
		}
	}
	a.hear(a.group.Self, m)
}

package oarcast

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/broadcast"
	"github.com/pawl-bft/pawl/wormhole"
)

const (
	// Outside is the sender of inputs and the receiver of outputs.
	Outside = 0

	defaultBacklog = 16 << 20
	// maxWaiting bounds the inputs that await their turn.
	maxWaiting = 1024
)

// ErrBusy reports that too much awaits the broadcast. Try again later.
var ErrBusy = errors.New("too many inputs are waiting")

// Send sends a copy of a message to a member's actor, or to Outside.
type Send func(to int, message []byte)

// Actor is one process of a system that survives crashes. It may count on links
// that keep order and lose nothing between correct members, and on every message
// being one that its sender's code produced.
type Actor interface {
	// Handle takes one step. It must be deterministic: no clock, no randomness, no
	// order of a map. Time comes in as inputs. It must not change the message.
	Handle(from int, message []byte, send Send)
}

// System is a protocol for crashes. It is the same at all members.
type System struct {
	// Actor returns a member's actor in its first state.
	Actor func(member int) Actor
	// Valid says whether an input for a member's actor is genuine, for example by
	// a client's signature. It must answer alike everywhere and always. A liar can
	// give its own actor any valid input, at any time and any number of times.
	Valid func(member int, input []byte) bool
	// Backlog bounds the bytes that one actor has sent and another not yet handled.
	// Past it, the sender takes the receiver for crashed. Zero means 16 MiB.
	Backlog int64
}

// Machine is the paper's coordinator. It runs a copy of every member's actor, and
// broadcasts only the order in which its own takes its messages. No message of the
// system crosses the network, so a liar can only choose its actor's valid inputs,
// and make it or its links look slow.
//
// Its outputs are what the own actor sends to Outside.
type Machine struct {
	system    System
	backlog   int64
	broadcast broadcast.Broadcast
	group     broadcast.Group
	replicas  []replica
	inputs    [][]byte
	outputs   [][]byte
}

// Translate returns one member of a system that survives as many liars as b does,
// provided that the original survives as many crashes.
func Translate(system System, b broadcast.Broadcast) (*Machine, error) {
	switch {
	case system.Actor == nil || system.Valid == nil:
		return nil, errors.New("the system is incomplete: set Actor and Valid")
	case system.Backlog < 0:
		return nil, fmt.Errorf("the backlog is %d bytes: give a positive number, or 0 for the default", system.Backlog)
	}
	m := &Machine{system: system, backlog: cmp.Or(system.Backlog, defaultBacklog), broadcast: b, group: b.Group()}
	for member := 1; member <= m.group.Members; member++ {
		m.replicas = append(m.replicas, replica{actor: system.Actor(member), out: make([]channel, m.group.Members)})
	}
	return m, nil
}

// Submit queues an input for the own actor.
func (m *Machine) Submit(input []byte) error {
	switch {
	case len(input) > MaxInput:
		return fmt.Errorf("an input of %d bytes: the limit is %d", len(input), MaxInput)
	case !m.system.Valid(m.group.Self, input):
		return errors.New("the system's Valid refuses this input")
	case len(m.inputs) == maxWaiting:
		return ErrBusy
	}
	m.inputs = append(m.inputs, slices.Clone(input))
	return nil
}

// Receive implements machine.Machine.
func (m *Machine) Receive(from int, message []byte) error { return m.broadcast.Receive(from, message) }

// Certified implements machine.Drafter.
func (m *Machine) Certified(cert wormhole.Certificate) { m.broadcast.Certified(cert) }

// Step implements machine.Machine.
func (m *Machine) Step(now time.Time) (machine.Effects[[]byte], error) {
	self := m.group.Self
	for moved := true; moved; {
		moved = false
		for member := 1; member <= m.group.Members; member++ {
			moved = member != self && m.replay(member) || moved
		}
	}
	// The own actor has taken the steps in the own stream already.
	for _, ok := m.broadcast.Next(self); ok; {
		_, ok = m.broadcast.Next(self)
	}
	acted := m.broadcast.Ready() && m.act()
	if m.replicas[self-1].out[self-1].givenUp {
		return machine.Effects[[]byte]{}, fmt.Errorf("the actor has left over %d bytes of its own messages unhandled: raise Backlog", m.backlog)
	}
	e, err := m.broadcast.Step(now)
	e.Outputs, m.outputs = m.outputs, nil
	if acted {
		e.Wake = now
	}
	return e, err
}

// act runs the own actor for one payload's worth of steps, and broadcasts them.
// It does not wait for them to be delivered: should this member crash first, the
// others see an actor whose last messages were lost, as in any crash.
func (m *Machine) act() bool {
	self := m.group.Self
	var entries []entry
	room := MaxInput
	step := func(e entry) {
		entries = append(entries, e)
		m.apply(self, e)
		for to := m.replicas[self-1].overfull(m.backlog); to != 0; to = m.replicas[self-1].overfull(m.backlog) {
			entries = append(entries, entry{action: giveUp, member: to})
			m.apply(self, entries[len(entries)-1])
		}
	}
	// One turn takes a step for each sender, and gives up on each at most once.
	for before := -1; before < len(entries) && len(entries)+2*m.group.Members < maxEntries; {
		before = len(entries)
		for from := 1; from <= m.group.Members; from++ {
			if len(m.replicas[from-1].out[self-1].messages) > 0 {
				step(entry{action: handleNext, member: from})
			}
		}
		if len(m.inputs) > 0 && len(m.inputs[0]) <= room {
			room -= len(m.inputs[0])
			step(entry{action: handleInput, input: m.inputs[0]})
			m.inputs = slices.Delete(m.inputs, 0, 1)
		}
	}
	if len(entries) > 0 {
		m.broadcast.Send(encodeEntries(entries))
	}
	return len(entries) > 0
}

// Package coan makes a protocol that runs in rounds and survives crashes survive
// as many liars. It follows Coan, "A Compiler that Increases the Fault Tolerance
// of Asynchronous Protocols".
//
// Compile runs on any broadcast.Broadcast. TwoStep (4t+1 members) and ThreeStep
// (3t+1) give the paper's two versions, and wormholes a third with 2t+1.
//
// Every run of a compiled protocol is a run of the original in which the liars at
// worst crash, with inputs of their own choosing. No broadcast can make a liar
// report its true input. So the compiler keeps exactly those promises that hold
// whatever the faulty members' inputs are, and the protocol's own bound on the
// number of members still applies.
package coan

import (
	"errors"
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/broadcast"
	"github.com/pawl-bft/pawl/wormhole"
)

const (
	// MaxInput bounds a member's input.
	MaxInput = broadcast.MaxPayload - 16
	// MaxRounds bounds a run, all of whose states stay in memory.
	MaxRounds = 4096
)

// Heard is a member's state at the start of a round.
type Heard[S any] struct {
	Member int
	State  S
}

// Protocol is the paper's standard form. In each round a member sends its state to
// all, waits for n-t states, its own among them, and computes its next one.
//
// Every member runs these functions for every member. They must be deterministic,
// alike on all machines, and must not change the states that they are given.
type Protocol[S any] interface {
	// Check returns an error unless the protocol keeps its promises among that many
	// members, of which that many crash and have any inputs.
	Check(members, faults int) error
	// Start returns a member's first state, or false if input is not a possible
	// input. A liar's input can be any bytes.
	Start(member int, input []byte) (S, bool)
	// Next returns a member's state after a round, which counts from 1. What it
	// has heard is in the order of the members.
	Next(member, round int, heard []Heard[S]) S
	// Decide returns the member's answer, if its state after a round gives one.
	// Only the first counts.
	Decide(member, round int, state S) ([]byte, bool)
}

// Machine is one member of a compiled protocol. Its one output is its decision.
type Machine[S any] struct {
	filter filter[S]
	// round is the latest in which the member has spoken, and support what it
	// ended that round on, if it has.
	round   int
	support support
	decided bool
	outputs [][]byte
}

// Compile returns a member that starts with input. It survives as many liars as b
// does, provided that the protocol survives as many crashes. Keep it running after
// its decision, because slower members may need it.
func Compile[S any](protocol Protocol[S], b broadcast.Broadcast, input []byte) (*Machine[S], error) {
	g := b.Group()
	if err := protocol.Check(g.Members, g.Faults); err != nil {
		return nil, err
	}
	if len(input) > MaxInput {
		return nil, fmt.Errorf("an input of %d bytes: the limit is %d", len(input), MaxInput)
	}
	if _, ok := protocol.Start(g.Self, input); !ok {
		return nil, errors.New("the protocol's Start refuses this input")
	}
	b.Send(claim{input: input}.bytes())
	return &Machine[S]{round: 1, filter: filter[S]{protocol: protocol, broadcast: b, group: g, members: make([]replica, g.Members)}}, nil
}

// Receive implements machine.Machine.
func (m *Machine[S]) Receive(from int, message []byte) error {
	return m.filter.broadcast.Receive(from, message)
}

// Certified implements machine.Drafter.
func (m *Machine[S]) Certified(cert wormhole.Certificate) { m.filter.broadcast.Certified(cert) }

// Step implements machine.Machine.
func (m *Machine[S]) Step(now time.Time) (machine.Effects[[]byte], error) {
	f := &m.filter
	for f.run(); m.endRound() && m.needed(); f.run() {
		if m.round == MaxRounds {
			return machine.Effects[[]byte]{}, fmt.Errorf("no decision after %d rounds: the protocol must decide sooner", MaxRounds)
		}
		f.broadcast.Send(claim{support: m.support}.bytes())
		m.round, m.support = m.round+1, 0
	}
	e, err := f.broadcast.Step(now)
	e.Outputs, m.outputs = m.outputs, nil
	return e, err
}

// Rounds counts the rounds that the member has ended.
func (m *Machine[S]) Rounds() int {
	if m.support == 0 {
		return m.round - 1
	}
	return m.round
}

// endRound reports whether the member has ended its round.
func (m *Machine[S]) endRound() bool {
	if m.support != 0 {
		return true
	}
	f := &m.filter
	s, ok := f.support(m.round)
	if !ok {
		return false
	}
	m.support = s
	if !m.decided {
		state, _ := f.transition(f.group.Self, m.round, s)
		var decision []byte
		if decision, m.decided = f.protocol.Decide(f.group.Self, m.round, state); m.decided {
			m.outputs = append(m.outputs, decision)
		}
	}
	return true
}

// needed reports whether anybody may need this member in the next round. The
// paper's members never stop. These fall silent when all whom they hear have
// decided, and go on if a slower one turns up.
func (m *Machine[S]) needed() bool { return m.filter.rounds[m.round-1].undecided }

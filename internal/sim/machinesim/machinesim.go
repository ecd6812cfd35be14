// Package machinesim runs machines of package machine in a simulated world, as
// package driver runs them in the real one.
package machinesim

import (
	"time"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/machine"
)

// Delay is what every message takes in lockstep.
const Delay = time.Millisecond

// Group is a set of machines on one network.
type Group[O any] struct {
	Network *sim.Network[[]byte]
	// Lockstep gives every message exactly Delay, so that the clock counts delays.
	Lockstep bool
	// Messages and Bytes count what parties sent to others.
	Messages, Bytes int

	world   *sim.World
	parties map[int][]*Party[O]
}

// Party is one running machine. Set its fields before the world runs.
type Party[O any] struct {
	Number int
	// Output, if set, takes each output.
	Output func(O)
	// Stepped, if set, is called after each step, to check invariants.
	Stepped func()
	// Faulty excuses the party's errors, and the messages that others refuse. A
	// refusal between correct parties is a violation.
	Faulty bool
	// Tamper, if set, replaces each message to another party with any number.
	Tamper func(to int, message []byte) [][]byte
	// Wormhole certifies the machine's drafts.
	Wormhole *sim.Wormhole

	group   *Group[O]
	machine machine.Machine[O]
	alarm   *sim.Alarm
	crashed bool
}

// New returns an empty group. Call World.StormFor first. The label describes a
// message in a trace.
func New[O any](w *sim.World, links sim.Links, label func([]byte) string) *Group[O] {
	g := &Group[O]{world: w, parties: map[int][]*Party[O]{}}
	g.Network = sim.NewNetwork(w, links, label, g.deliver)
	return g
}

// Add starts a machine. Several under one number are twins: all hear what is sent
// to it and all speak in its name, which makes a liar out of correct code.
func (g *Group[O]) Add(number int, m machine.Machine[O]) *Party[O] {
	p := &Party[O]{Number: number, group: g, machine: m}
	p.alarm = g.world.NewAlarm(p.step)
	p.alarm.Set(g.world.Now())
	g.parties[number] = append(g.parties[number], p)
	return p
}

// Send puts a message on its way in a party's name.
func (g *Group[O]) Send(from, to int, message []byte) {
	if len(message) > machine.MaxMessage {
		g.world.Fail("message size", "party %d sent %d bytes", from, len(message))
	}
	g.Messages++
	g.Bytes += len(message)
	if g.Lockstep {
		g.world.After(Delay, func() { g.deliver(from, to, message) })
	} else {
		g.Network.Send(from, to, message)
	}
}

func (g *Group[O]) deliver(from, to int, message []byte) {
	for _, p := range g.parties[to] {
		p.receive(from, message)
	}
}

// Do calls f, which gives the machine input, unless it has crashed. A step follows.
func (p *Party[O]) Do(f func()) {
	if !p.crashed {
		f()
		p.alarm.Set(p.group.world.Now())
	}
}

// Crash stops the party for good. Called from Tamper, it cuts a broadcast short.
func (p *Party[O]) Crash() {
	if !p.crashed {
		p.crashed = true
		p.group.world.Note(p.Number, "crashes")
	}
}

// Crashed reports whether the party has stopped.
func (p *Party[O]) Crashed() bool { return p.crashed }

func (p *Party[O]) receive(from int, message []byte) {
	p.Do(func() {
		err := p.machine.Receive(from, message)
		if senders := p.group.parties[from]; err != nil && !p.Faulty && len(senders) > 0 && !senders[0].Faulty {
			p.group.world.Fail("no false accusation", "party %d refused a message from %d: %v", p.Number, from, err)
		} else if err != nil {
			p.group.world.Count("message refused")
		}
	})
}

func (p *Party[O]) step() {
	if p.crashed {
		return
	}
	e, err := p.machine.Step(p.group.world.Now())
	if err != nil {
		p.fail(err)
		return
	}
	p.alarm.Set(e.Wake)
	for _, s := range e.Sends {
		if p.send(s); p.crashed {
			return
		}
	}
	if e.Draft != nil {
		p.certify(e.Draft)
	}
	if p.Output != nil {
		for _, output := range e.Outputs {
			p.Output(output)
		}
	}
	if p.Stepped != nil {
		p.Stepped()
	}
}

func (p *Party[O]) send(s machine.Send) {
	switch {
	case s.To == p.Number:
		p.receive(p.Number, s.Message)
	case p.Tamper == nil:
		p.group.Send(p.Number, s.To, s.Message)
	default:
		for _, message := range p.Tamper(s.To, s.Message) {
			p.group.Send(p.Number, s.To, message)
		}
	}
}

func (p *Party[O]) certify(draft *machine.Draft) {
	w, takes := p.group.world, time.Duration(0)
	if !p.group.Lockstep {
		takes = w.Between(0, sim.Latency)
	}
	w.After(takes, func() {
		p.Do(func() {
			if cert, err := p.Wormhole.Certify(draft.After, draft.Digest); err != nil {
				p.fail(err)
			} else {
				p.machine.(machine.Drafter).Certified(cert)
			}
		})
	})
}

func (p *Party[O]) fail(err error) {
	if !p.Faulty {
		p.group.world.Fail("no failure", "party %d stopped: %v", p.Number, err)
	}
	p.Crash()
}

package oarcast

import "slices"

// messageOverhead is added to a message's size, so that empty ones count too.
const messageOverhead = 32

// replica is this member's copy of one actor.
type replica struct {
	actor Actor
	// out has what the actor has sent to each member's actor.
	out []channel
	// entries is the rest of the payload being replayed.
	entries []entry
	// lied ends the replay. All correct members end it at the same entry.
	lied bool
}

// channel is the messages from one actor to another that have not been handled.
type channel struct {
	messages [][]byte
	// size weighs those messages, and carried all that there have been.
	size, carried int64
	givenUp       bool
}

func (c *channel) put(message []byte) {
	if !c.givenUp {
		weight := int64(len(message) + messageOverhead)
		c.messages, c.size, c.carried = append(c.messages, slices.Clone(message)), c.size+weight, c.carried+weight
	}
}

func (c *channel) take() []byte {
	message := c.messages[0]
	c.messages[0] = nil
	c.messages, c.size = c.messages[1:], c.size-int64(len(message)+messageOverhead)
	return message
}

// overfull returns a member to which the actor has sent more than backlog that is
// still unhandled, or 0.
//
// The actor then takes no step until that member catches up, or the actor's own
// member gives up on it. Dropping messages on a local view would not do, since a
// liar could then make correct members' replicas differ. A correct member checks
// before each of its steps, so whoever has seen what it saw can follow.
func (r *replica) overfull(backlog int64) int {
	return 1 + slices.IndexFunc(r.out, func(c channel) bool { return c.size > backlog && !c.givenUp })
}

// replay runs another member's actor as far as its stream can be followed, and
// reports whether it moved.
func (m *Machine) replay(member int) (moved bool) {
	r := &m.replicas[member-1]
	for !r.lied {
		if len(r.entries) == 0 {
			payload, ok := m.broadcast.Next(member)
			if !ok {
				break
			}
			var err error
			r.entries, err = parseEntries(payload, len(m.replicas))
			r.lied = err != nil
			continue
		}
		e := r.entries[0]
		if !m.due(member, e) {
			break
		}
		if r.lied = !m.allowed(member, e); !r.lied {
			m.apply(member, e)
			r.entries, moved = r.entries[1:], true
		}
	}
	return moved
}

// due reports whether all that an entry builds on has been replayed here.
func (m *Machine) due(member int, e entry) bool {
	if e.action == handleNext && len(m.replicas[e.member-1].out[member-1].messages) == 0 {
		return false
	}
	return e.action == giveUp || m.replicas[member-1].overfull(m.backlog) == 0
}

// allowed reports whether a correct member could have made an entry.
func (m *Machine) allowed(member int, e entry) bool {
	switch e.action {
	case handleInput:
		return m.system.Valid(member, e.input)
	case giveUp:
		return m.replicas[member-1].out[e.member-1].carried > m.backlog
	}
	return true
}

func (m *Machine) apply(member int, e entry) {
	r := &m.replicas[member-1]
	send := func(to int, message []byte) {
		switch {
		case m.group.Has(to):
			r.out[to-1].put(message)
		case to == Outside && member == m.group.Self:
			m.outputs = append(m.outputs, slices.Clone(message))
		}
	}
	switch e.action {
	case handleInput:
		r.actor.Handle(Outside, e.input, send)
	case handleNext:
		r.actor.Handle(e.member, m.replicas[e.member-1].out[member-1].take(), send)
	case giveUp:
		r.out[e.member-1].givenUp = true
	}
}

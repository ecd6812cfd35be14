package translatesim

import (
	"time"

	"github.com/pawl-bft/pawl/internal/sim/machinesim"
	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/broadcast"
	"github.com/pawl-bft/pawl/translate/oarcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// host is one face of one member. It stands between the machine and the network.
type host struct {
	*cluster
	member, face int
	party        *machinesim.Party[[]byte]
	core         machine.Machine[[]byte]
	// before, if set, is called before each step. after gets the step's outputs
	// ahead of its messages, so a member can act on them and then crash.
	before func()
	after  func(outputs [][]byte)

	// fuse counts the messages that a member which crashes has yet to send.
	fuse int
	// shunned are those that a selective member does not talk to.
	shunned []int
	heard   []byte
	// ended counts the rounds whose end has been timed.
	ended int
}

func newHost(c *cluster, member, face int) *host {
	h := &host{cluster: c, member: member, face: face}
	h.party = c.net.Add(member, h)
	h.party.Faulty, h.party.Wormhole, h.party.Tamper = !c.honest(member), c.wormholes[member-1], h.send
	if !c.correct(member) {
		h.fuse = c.Rand.IntN(c.Nodes << c.Rand.IntN(7))
		h.shunned = c.Choose(1 + c.Rand.IntN(c.Nodes-1))
	}
	if h.plays(silent) {
		h.party.Crash()
	}
	return h
}

func (h *host) group() broadcast.Group {
	return broadcast.Group{Self: h.member, Members: h.Nodes, Faults: h.faults}
}

func (h *host) signed() oarcast.Signed { return oarcast.Signed{Group: h.group(), Keys: keys(h.member)} }

// plays reports whether the member is faulty in the given way.
func (h *host) plays(adversary string) bool { return h.Adversary == adversary && !h.correct(h.member) }

func (h *host) wake() { h.party.Do(func() {}) }

func (h *host) Receive(from int, message []byte) error {
	h.heard = message
	return h.core.Receive(from, message)
}

func (h *host) Certified(cert wormhole.Certificate) { h.core.(machine.Drafter).Certified(cert) }

func (h *host) Step(now time.Time) (machine.Effects[[]byte], error) {
	if h.before != nil {
		h.before()
	}
	e, err := h.core.Step(now)
	if h.after != nil {
		h.after(e.Outputs)
	}
	if e.Draft != nil && e.Draft.After != h.party.Wormhole.At() {
		h.Count("wormhole: refused a liar")
	}
	return e, err
}

// send returns what the network is to carry. It carries the rest itself: messages
// in a bounded run, and those between the like faces of two liars.
func (h *host) send(to int, message []byte) [][]byte {
	messages, receivers := [][]byte{message}, h.hosts[to-1]
	if !h.correct(h.member) {
		messages = h.misbehave(to, message)
	}
	if len(receivers) > 1 && !h.correct(h.member) {
		receivers = receivers[h.face : h.face+1]
	} else if h.timing != bounded {
		return messages
	}
	for _, m := range messages {
		delay := machinesim.Delay
		if !h.Chance(h.slow[(h.member-1)*h.Nodes+to-1]) {
			delay /= 100
		}
		h.After(delay, func() {
			h.Note(to, "hears %d bytes from %d", len(m), h.member)
			for _, r := range receivers {
				r.party.Do(func() { _ = r.Receive(h.member, m) })
			}
		})
	}
	return nil
}

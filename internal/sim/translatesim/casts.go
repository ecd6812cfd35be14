package translatesim

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/broadcast"
	"github.com/pawl-bft/pawl/translate/oarcast"
)

// ARcast returns the scenario "arcast".
func ARcast() sim.Scenario {
	return sim.Scenario{
		Name: "arcast", Summary: "authenticated reliable broadcast with signatures, 2t+1",
		Adversaries: adversaries(), MinNodes: 3, Sizes: []int{3, 4, 5}, Play: playARcast,
	}
}

// OARcast returns the scenario "oarcast".
func OARcast() sim.Scenario {
	return sim.Scenario{
		Name: "oarcast", Summary: "ordered authenticated reliable broadcast, 3t+1",
		Adversaries: adversaries(), MinNodes: 4, MaxNodes: 16, Sizes: []int{4, 4, 5, 7},
		Play: func(w *sim.World) { playOrdered(w, onOARcast) },
	}
}

// Broadcast returns the scenario "broadcast".
func Broadcast() sim.Scenario {
	return sim.Scenario{
		Name: "broadcast", Summary: "OARcast's properties on wormholes, and on Coan's two broadcasts",
		Adversaries: adversaries(), MinNodes: 3, MaxNodes: 17, Sizes: []int{3, 4, 5, 4, 5, 7, 9},
		Play: func(w *sim.World) { playOrdered(w, pick(w, []substrate{onWormholes, onThreeStep, onTwoStep})) },
	}
}

// casts checks the paper's bc-properties. Its slices are indexed from member 1 at 0.
type casts struct {
	*cluster
	// sent is what each honest member was asked to send.
	sent [][]string
	// delivered is what each honest member has from each sender, and anywhere what
	// any of them has.
	delivered [][][]string
	anywhere  [][]string
	// excused reports whether a member need not deliver a liar's messages.
	excused func(member, sender int) bool
}

func newCasts(w *sim.World, s substrate) *casts {
	c := &casts{cluster: newCluster(w, s, stormy, sim.Reliable), sent: make([][]string, w.Nodes), anywhere: make([][]string, w.Nodes)}
	for range w.Nodes {
		c.delivered = append(c.delivered, make([][]string, w.Nodes))
	}
	return c
}

// feed has a face send a few messages, and now and then more than a window holds.
// They wait for as long as send refuses them.
func (c *casts) feed(h *host, send func(message []byte) bool) {
	var waiting []string
	made, count := 0, c.Rand.IntN(3)
	if c.Chance(0.3 / float64(c.Nodes)) {
		count = broadcast.Window + 6
	}
	for range count {
		c.sometime(func() {
			made++
			message := fmt.Sprintf("message %d of %d.%d", made, h.member, h.face)
			waiting, c.sent[h.member-1] = append(waiting, message), append(c.sent[h.member-1], message)
			h.wake()
		})
	}
	h.before = func() {
		for len(waiting) > 0 && send([]byte(waiting[0])) {
			waiting = waiting[1:]
			h.wake()
		}
		if len(waiting) > 0 {
			c.Count("window full")
		}
	}
}

func (c *casts) deliver(member, sender int, message string) {
	c.Note(member, "delivers %q from %d", message, sender)
	got := &c.delivered[member-1][sender-1]
	if c.honest(sender) && (!slices.Contains(c.sent[sender-1], message) || slices.Contains(*got, message)) {
		c.Fail("bc-Authenticity", "member %d delivers %q more often than member %d sent it", member, message, sender)
	}
	*got = append(*got, message)
	if !slices.Contains(c.anywhere[sender-1], message) {
		c.anywhere[sender-1] = append(c.anywhere[sender-1], message)
	}
	if !c.honest(sender) {
		c.Count("delivered from a liar")
	}
}

func (c *casts) owed() *sim.Violation {
	for member := 1; member <= c.Nodes; member++ {
		for sender := 1; sender <= c.Nodes && c.correct(member); sender++ {
			property, due := "bc-Relay", c.anywhere[sender-1]
			if c.correct(sender) {
				property, due = "bc-Persistence", c.sent[sender-1]
			}
			for _, message := range due {
				if !slices.Contains(c.delivered[member-1][sender-1], message) && (c.excused == nil || !c.excused(member, sender)) {
					return violation(property, "member %d lacks %q from %d", member, message, sender)
				}
			}
		}
	}
	return nil
}

// conclude looks twice, since what was still in flight may add to what is owed.
func (c *casts) conclude() {
	c.finish(c.owed)
	c.RunFor(10 * sim.Latency)
	c.finish(c.owed)
}

// unordered hands ARcast's deliveries to the checks.
type unordered struct {
	*oarcast.ARcast
	casts *casts
	host  *host
}

func (u unordered) Step(now time.Time) (machine.Effects[[]byte], error) {
	e, err := u.ARcast.Step(now)
	for _, d := range e.Outputs {
		if u.casts.honest(u.host.member) {
			u.casts.deliver(u.host.member, d.Sender, string(d.Message))
		}
		u.host.wake() // There may be room in the window now.
	}
	return machine.Effects[[]byte]{Sends: e.Sends}, err
}

func playARcast(w *sim.World) {
	c := newCasts(w, substrate{name: "ARcast", redundancy: 2})
	members := make([]*oarcast.ARcast, w.Nodes)
	c.excused = func(member, sender int) bool {
		return len(c.hosts[sender-1]) > 2 && members[member-1].Convicted(sender)
	}
	c.start(func(h *host) error {
		a, err := oarcast.NewARcast(h.signed())
		h.core, members[h.member-1] = unordered{a, c, h}, a
		c.feed(h, func(message []byte) bool { return !errors.Is(a.Submit(message), oarcast.ErrBusy) })
		return err
	})
	c.conclude()
	for member, a := range members {
		for sender := 1; sender <= w.Nodes && c.honest(member+1); sender++ {
			if a.Convicted(sender) && c.honest(sender) {
				w.Fail("no false blame", "member %d convicts member %d", member+1, sender)
			} else if a.Convicted(sender) {
				w.Count("liar convicted")
			}
		}
	}
}

// playOrdered checks all five properties, which any broadcast.Broadcast must have.
func playOrdered(w *sim.World, s substrate) {
	c := newCasts(w, s)
	longest := make([][]string, w.Nodes)
	read := func(member, sender int, message string) {
		at := len(c.delivered[member-1][sender-1])
		c.deliver(member, sender, message)
		if c.honest(sender) && c.sent[sender-1][at] != message {
			w.Fail("bc-FIFO", "member %d delivers %q before %q", member, message, c.sent[sender-1][at])
		}
		if at == len(longest[sender-1]) {
			longest[sender-1] = append(longest[sender-1], message)
		} else if other := longest[sender-1][at]; other != message {
			w.Fail("bc-Ordering", "member %d delivers %q where another delivered %q", member, message, other)
		}
	}
	c.start(func(h *host) error {
		b, err := s.open(h)
		h.core = b
		c.feed(h, func(message []byte) bool {
			if !b.Ready() {
				return false
			}
			b.Send(message)
			return true
		})
		// A member that stops reading must still get everything later.
		paused, send := w.Chance(0.2), h.before
		w.After(w.Storm(), h.wake)
		h.before = func() {
			for sender := 1; sender <= w.Nodes && (!paused || w.Storm() == 0); sender++ {
				for message, ok := b.Next(sender); ok; message, ok = b.Next(sender) {
					// Wormholes promise relay only for what a correct member delivers.
					if c.correct(h.member) || c.honest(h.member) && s.name != onWormholes.name {
						read(h.member, sender, string(message))
					}
				}
			}
			send()
		}
		return err
	})
	c.conclude()
}

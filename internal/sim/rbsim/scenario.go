// Package rbsim runs rbcast in the simulator, and checks RB1 to RB3.
package rbsim

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/rbcast"
)

const (
	patience = 10 * sim.Latency
	// settle is how long the members have to converge once the faults stop.
	settle = 10 * time.Second
)

// Scenario returns the scenario "rbcast".
func Scenario() sim.Scenario {
	return sim.Scenario{
		Name:        "rbcast",
		Summary:     "reliable FIFO broadcast over wormholes",
		Adversaries: adversaries(),
		MinNodes:    1,
		Play:        play,
	}
}

type frame = rbcast.Frame[rbcast.Raw]

// message has one of its fields set.
type message struct {
	frame    *frame
	announce []rbcast.Holding
	pull     *rbcast.Pull
}

func (m message) String() string {
	switch {
	case m.frame != nil:
		return fmt.Sprintf("frame %d.%d, id %d: %s", m.frame.Sender, m.frame.Position, m.frame.Certificate.ID, m.frame.Payload)
	case m.pull != nil:
		return fmt.Sprintf("pull %d.%d", m.pull.Sender, m.pull.First)
	}
	text := "holds"
	for _, h := range m.announce {
		text += fmt.Sprintf(" %d.%d", h.Sender, h.Last)
	}
	return text
}

// run is one play. Its slices are indexed by member number.
type run struct {
	*sim.World
	net       *sim.Network[message]
	group     rbcast.Group
	wormholes []*sim.Wormhole
	receivers []func(from int, m message)
	correct   []*member
	// broadcast is what each correct member was asked to send, and nil for a liar.
	broadcast [][]rbcast.Raw
	// agreed is each stream as far as any correct member has delivered it.
	agreed  [][]rbcast.Raw
	flooded bool
}

func play(w *sim.World) {
	w.StormFor(w.Between(50*time.Millisecond, 600*time.Millisecond))
	n := w.Nodes
	r := &run{
		World:     w,
		group:     rbcast.Group{Cluster: [32]byte{1}},
		wormholes: make([]*sim.Wormhole, n+1),
		receivers: make([]func(int, message), n+1),
		broadcast: make([][]rbcast.Raw, n+1),
		agreed:    make([][]rbcast.Raw, n+1),
	}
	r.net = sim.NewNetwork(w, sim.Lossy, message.String, func(from, to int, m message) { r.receivers[to](from, m) })
	for number := 1; number <= n; number++ {
		r.wormholes[number] = w.NewWormhole(w.Chance(0.7))
		r.group.Members = append(r.group.Members, rbcast.Member{Number: number, Wormhole: r.wormholes[number]})
	}
	// The broadcast needs no quorum, so it must also hold with more than f liars.
	liars := w.Liars(sim.Pick(w, consensus.Faults(n), max(0, n-2)))
	for number := 1; number <= n; number++ {
		if slices.Contains(liars, number) {
			r.receivers[number] = newLiar(r, number).receive
			continue
		}
		m := newMember(r, number)
		r.correct, r.receivers[number] = append(r.correct, m), m.receive
	}

	w.RunFor(w.Storm() + 2*sim.Latency)
	if !w.RunUntil(settle, func() bool { return r.missing() == nil }) {
		v := r.missing()
		w.Fail(v.Property, "%s, %v after the faults stopped", v.Detail, settle)
	}
}

// delivered checks a delivery against all others and against what was broadcast.
func (r *run) delivered(m *member, f frame) {
	stream, at := f.Sender, len(m.stored[f.Sender])
	if f.Position != uint64(at)+1 {
		r.Fail("RB3", "member %d delivered frame %d.%d after %d frames of that stream", m.number, stream, f.Position, at)
	}
	if sent := r.broadcast[stream]; sent != nil && (at >= len(sent) || !bytes.Equal(sent[at], f.Payload)) {
		r.Fail("RB3", "member %d delivered %q as frame %d.%d, which its correct sender did not broadcast", m.number, f.Payload, stream, f.Position)
	}
	if at == len(r.agreed[stream]) {
		r.agreed[stream] = append(r.agreed[stream], f.Payload)
	} else if other := r.agreed[stream][at]; !bytes.Equal(other, f.Payload) {
		r.Fail("RB2", "member %d delivered %q as frame %d.%d, and another delivered %q", m.number, f.Payload, stream, f.Position, other)
	}
}

// missing names a delivery that is still owed, or returns nil.
func (r *run) missing() *sim.Violation {
	for stream := 1; stream <= r.Nodes; stream++ {
		have := len(r.agreed[stream])
		if have < len(r.broadcast[stream]) {
			return &sim.Violation{Property: "RB1", Detail: fmt.Sprintf("nobody has delivered frame %d.%d", stream, have+1)}
		}
		for _, m := range r.correct {
			if len(m.stored[stream]) < have {
				return &sim.Violation{Property: "RB2", Detail: fmt.Sprintf("member %d lacks frames of stream %d that others delivered", m.number, stream)}
			}
		}
	}
	return nil
}

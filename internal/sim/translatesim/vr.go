package translatesim

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/oarcast"
	"github.com/pawl-bft/pawl/translate/oarcast/vr"
)

const (
	// hasty members' clocks race, so they complain of every primary.
	hasty = "hasty"
	tick  = 5 * sim.Latency
	// signed stands for a client's signature. No adversary writes it.
	signed = "signed "
)

// VR returns the scenario "vr".
func VR() sim.Scenario {
	return sim.Scenario{
		Name: "vr", Summary: "Viewstamped Replication, translated onto wormholes (2t+1) or OARcast (3t+1)",
		Adversaries: adversaries(forge, hasty), MinNodes: 3, MaxNodes: 13, Sizes: []int{3, 4, 3, 4, 5, 7},
		Play: func(w *sim.World) {
			c := newCluster(w, pick(w, []substrate{onWormholes, onOARcast}), stormy, sim.Reliable)
			playVR(c, 1+w.Rand.IntN(4), translated)
		},
	}
}

// actorHost runs a system's actor, translated or bare.
type actorHost interface {
	machine.Machine[[]byte]
	Submit(input []byte) error
}

func translated(h *host, system oarcast.System) (actorHost, error) {
	b, err := h.open(h.forgeSteps)
	if err != nil {
		return nil, err
	}
	return oarcast.Translate(system, b)
}

// forgeSteps slips a step that no correct member would take into a payload.
func (h *host) forgeSteps(payload []byte) []byte {
	const input, next, giveUp = 0, 1, 2
	w := codec.Writer(slices.Clone(payload[:1]))
	switch h.Rand.IntN(8) {
	case 0:
		w.Int(input)
		w.Bytes(vr.Request([]byte("forged")))
	case 1, 2:
		w.Int(next)
		w.Int(h.Rand.IntN(h.Nodes))
	case 3:
		w.Int(giveUp)
		w.Int(h.Rand.IntN(h.Nodes))
	case 4:
		w.Fixed(payload[1:])
	}
	return append(w, payload[1:]...)
}

// replication is one run of VR.
type replication struct {
	*cluster
	requests []string
	// executed counts each honest member's requests, and order is the longest row.
	executed []int
	order    []string
	masters  []*vr.Replica
	actors   *actors
}

func playVR(c *cluster, requests int, run func(*host, oarcast.System) (actorHost, error)) {
	r := &replication{cluster: c, executed: make([]int, c.Nodes), masters: make([]*vr.Replica, c.Nodes), actors: newActors(c)}
	for i := range requests {
		r.requests = append(r.requests, fmt.Sprintf("%srequest %d", signed, i+1))
	}
	c.start(func(h *host) error {
		var master *vr.Replica
		core, err := run(h, oarcast.System{
			Valid: vr.Valid(func(body []byte) bool { return bytes.HasPrefix(body, []byte(signed)) }),
			Actor: func(member int) oarcast.Actor {
				replica := vr.New(member, c.Nodes)
				if member == h.member {
					master, r.masters[member-1] = replica, replica
				}
				return r.actors.watch(h, member, replica)
			},
		})
		h.core = core
		r.drive(h, core, master)
		return err
	})
	c.finish(r.owed)
	for member, master := range r.masters {
		if c.correct(member+1) && master.View() > 0 {
			c.Count("view change on " + c.substrate.name)
			break
		}
	}
}

func (r *replication) drive(h *host, core actorHost, master *vr.Replica) {
	submit := func(input []byte) {
		h.party.Do(func() {
			if err := core.Submit(input); err != nil && r.correct(h.member) {
				r.Fail("progress", "member %d refuses an input: %v", h.member, err)
			}
		})
	}
	for _, request := range r.requests {
		r.sometime(func() { submit(vr.Request([]byte(request))) })
	}
	pace := tick
	if h.plays(hasty) {
		pace = sim.Latency / 2
	}
	var clock func()
	clock = func() {
		if master.Waiting() {
			submit(vr.Tick())
		}
		r.After(pace, clock)
	}
	r.After(pace, clock)
	h.after = func(outputs [][]byte) {
		for _, output := range outputs {
			if r.honest(h.member) {
				r.execute(h.member, string(output))
			}
		}
	}
}

func (r *replication) execute(member int, request string) {
	r.Note(member, "executes %q", request)
	at := r.executed[member-1]
	r.executed[member-1]++
	switch {
	case at < len(r.order) && r.order[at] != request:
		r.Fail("agreement", "member %d executes %q where another executed %q", member, request, r.order[at])
	case at < len(r.order):
	case !slices.Contains(r.requests, request) || slices.Contains(r.order, request):
		r.Fail("validity", "member %d executes %q more often than a client asked for it", member, request)
	default:
		r.order = append(r.order, request)
	}
}

func (r *replication) owed() *sim.Violation {
	for member, executed := range r.executed {
		if r.correct(member+1) && executed < len(r.requests) {
			return violation("progress", "member %d has executed %d of %d requests", member+1, executed, len(r.requests))
		}
	}
	return r.actors.owed()
}

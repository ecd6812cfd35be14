package translatesim

import (
	"cmp"
	"encoding/json"
	"slices"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/coan"
	"github.com/pawl-bft/pawl/translate/coan/approx"
	"github.com/pawl-bft/pawl/translate/oarcast"
)

// bare is no broadcast at all, with as many members as a translation would have.
var bare = substrate{name: "bare links", redundancy: 3}

// outbox is the effects of a bare machine.
type outbox struct{ effects machine.Effects[[]byte] }

func (o *outbox) Step(time.Time) (machine.Effects[[]byte], error) {
	e := o.effects
	o.effects = machine.Effects[[]byte]{}
	return e, nil
}

func (o *outbox) send(to int, message []byte) {
	if to == oarcast.Outside {
		o.effects.Outputs = append(o.effects.Outputs, message)
	} else {
		o.effects.Sends = append(o.effects.Sends, machine.Send{To: to, Message: message})
	}
}

// bareActor is the original system: an actor's messages go straight to the others.
type bareActor struct {
	outbox
	actor oarcast.Actor
}

func runBareActor(h *host, system oarcast.System) (actorHost, error) {
	return &bareActor{actor: system.Actor(h.member)}, nil
}

func (b *bareActor) Submit(input []byte) error { return b.Receive(oarcast.Outside, input) }

func (b *bareActor) Receive(from int, message []byte) error {
	b.actor.Handle(from, message, b.send)
	return nil
}

// bareRounds is Coan's Protocol 1: members send their states, and believe them.
type bareRounds struct {
	outbox
	host     *host
	protocol coan.Protocol[approx.State]
	round    int
	heard    map[int][]coan.Heard[approx.State]
}

type said struct {
	Round int
	State approx.State
}

func runBareRounds(h *host, p coan.Protocol[approx.State], input []byte) (roundHost, error) {
	b := &bareRounds{host: h, protocol: p, heard: map[int][]coan.Heard[approx.State]{}}
	state, _ := p.Start(h.member, input)
	return b, b.begin(state)
}

func (b *bareRounds) Rounds() int { return b.round - 1 }

func (b *bareRounds) begin(state approx.State) error {
	const enough = 12
	if b.round++; b.round > enough {
		return nil
	}
	for to := 1; to <= b.host.Nodes; to++ {
		if b.host.plays(forge) {
			state.Value = sim.Pick(b.host.World, -1e6, 1e6)
		}
		message, err := json.Marshal(said{b.round, state})
		if err != nil {
			return err
		}
		b.send(to, message)
	}
	return nil
}

func (b *bareRounds) Receive(from int, message []byte) error {
	var s said
	if err := json.Unmarshal(message, &s); err != nil {
		return err
	}
	b.heard[s.Round] = append(b.heard[s.Round], coan.Heard[approx.State]{Member: from, State: s.State})
	self, quorum := b.host.member, b.host.Nodes-b.host.faults
	for {
		heard := b.heard[b.round]
		own := slices.IndexFunc(heard, func(h coan.Heard[approx.State]) bool { return h.Member == self })
		if own < 0 || len(heard) < quorum {
			return nil
		}
		heard[0], heard[own] = heard[own], heard[0]
		heard = heard[:quorum]
		slices.SortFunc(heard, func(a, b coan.Heard[approx.State]) int { return cmp.Compare(a.Member, b.Member) })
		state := b.protocol.Next(self, b.round, heard)
		if decision, ok := b.protocol.Decide(self, b.round, state); ok {
			b.send(oarcast.Outside, decision)
		}
		if err := b.begin(state); err != nil {
			return err
		}
	}
}

// The examples survive crashes by themselves, so it is the liar that breaks them.
func TestExamplesFailBareAndHoldTranslated(t *testing.T) {
	const seeds = 100
	for _, c := range []struct {
		name, liar string
		harms      []string
		bare       func(*sim.World)
		translated sim.Scenario
	}{
		{"vr", equivocate, []string{"agreement"}, func(w *sim.World) {
			playVR(newCluster(w, bare, stormy, sim.Ordered), 3, runBareActor)
		}, VR()},
		{"approx", forge, []string{"agreement", "validity"}, func(w *sim.World) {
			playApprox(newCluster(w, bare, stormy, sim.Reliable), 1, false, runBareRounds)
		}, Approx()},
	} {
		t.Run(c.name, func(t *testing.T) {
			original := sim.Scenario{Play: c.bare}
			if r := original.Sweep(t.Context(), sim.Case{Nodes: 4, Adversary: crash}, seeds).Failed; r != nil {
				t.Errorf("bare, with a crash, seed %d: %v", r.Seed, r.Violation)
			}
			harmed := 0
			for seed := range uint64(seeds) {
				v := original.Run(sim.Case{Seed: seed, Nodes: 4, Adversary: c.liar}).Violation
				if v != nil && slices.Contains(c.harms, v.Property) {
					harmed++
				}
			}
			if t.Logf("bare, a liar breaks %v in %d of %d runs", c.harms, harmed, seeds); harmed == 0 {
				t.Error("the liar does no harm even without the translation")
			}
			if r := c.translated.Sweep(t.Context(), sim.Case{Nodes: 4, Adversary: c.liar}, seeds).Failed; r != nil {
				t.Errorf("%s\n%v", c.translated.Replay(r.Case), r.Violation)
			}
		})
	}
}

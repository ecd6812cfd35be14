package translatesim

import (
	"crypto/ed25519"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/sim/machinesim"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/translate/coan/approx"
	"github.com/pawl-bft/pawl/translate/oarcast"
	"github.com/pawl-bft/pawl/translate/oarcast/vr"
)

// cost is what one task takes on an idle cluster without faults, where every
// message takes one delay, until the last member is done with it.
type cost struct{ delays, messages int }

// warmUp lets the members greet each other first.
const warmUp = 2 * machinesim.Delay

// measure starts the task with begin, which returns how to tell that it is done.
func measure(w *sim.World, messages *int, begin func() (done func() bool)) cost {
	w.RunFor(warmUp)
	before := *messages
	if !w.RunUntil(time.Second, begin()) {
		w.Fail("progress", "the task is not done")
	}
	w.RunFor(0)
	return cost{int((w.Elapsed() - warmUp) / machinesim.Delay), *messages - before}
}

func costOfPayload(s substrate) func(*sim.World) cost {
	return func(w *sim.World) cost {
		c, delivered := newCluster(w, s, lockstep, sim.Reliable), 0
		var send func([]byte)
		c.start(func(h *host) error {
			b, err := s.open(h)
			h.core, h.after = b, func([][]byte) {
				if _, ok := b.Next(1); ok {
					delivered++
				}
			}
			if h.member == 1 {
				send = func(payload []byte) { h.party.Do(func() { b.Send(payload) }) }
			}
			return err
		})
		return measure(w, &c.net.Messages, func() func() bool {
			send([]byte("payload"))
			return func() bool { return delivered == w.Nodes }
		})
	}
}

func costOfRequest(s substrate) func(*sim.World) cost {
	return func(w *sim.World) cost {
		c, executed := newCluster(w, s, lockstep, sim.Ordered), 0
		run := translated
		if s.open == nil {
			run = runBareActor
		}
		c.start(func(h *host) (err error) {
			h.after = func(outputs [][]byte) { executed += len(outputs) }
			h.core, err = run(h, oarcast.System{
				Actor: func(member int) oarcast.Actor { return vr.New(member, w.Nodes) },
				Valid: vr.Valid(func([]byte) bool { return true }),
			})
			return err
		})
		return measure(w, &c.net.Messages, func() func() bool {
			for _, faces := range c.hosts {
				faces[0].party.Do(func() { _ = faces[0].core.(actorHost).Submit(vr.Request([]byte("request"))) })
			}
			return func() bool { return executed == w.Nodes }
		})
	}
}

// costOfRound is the mean over ten rounds.
func costOfRound(s substrate) func(*sim.World) cost {
	return func(w *sim.World) cost {
		const rounds = 10
		c, ended := newCluster(w, s, lockstep, sim.Reliable), func(h *host) int { return h.core.(roundHost).Rounds() }
		c.start(func(h *host) error {
			p, err := approx.Within(w.Nodes, c.faults, 1e-30, 0, 100)
			if err == nil {
				h.core, err = compiled(h, p, approx.Encode(float64(h.member)))
			}
			return err
		})
		w.RunUntil(time.Second, func() bool { return ended(c.hosts[0][0]) == 1 })
		w.RunFor(0)
		start, before := w.Elapsed(), c.net.Messages
		w.RunUntil(time.Second, func() bool { return ended(c.hosts[0][0]) == 1+rounds })
		w.RunFor(0)
		return cost{int((w.Elapsed() - start) / rounds / machinesim.Delay), (c.net.Messages - before) / rounds}
	}
}

// costOfPawl gives one message to a member of package atomicbcast, the first
// instance's coordinator or another.
func costOfPawl(member int) func(*sim.World) cost {
	return func(w *sim.World) cost {
		must := func(err error) {
			if err != nil {
				w.Fail("set-up", "%v", err)
			}
		}
		var group rbcast.Group
		var wormholes []*sim.Wormhole
		for i := range w.Nodes {
			wormholes = append(wormholes, w.NewWormhole(true))
			group.Members = append(group.Members, rbcast.Member{Number: i + 1, Wormhole: wormholes[i]})
		}
		members, alarms := make([]*atomicbcast.Machine, w.Nodes), make([]*sim.Alarm, w.Nodes)
		messages, decided := 0, 0
		tellOthers := func(from int, take func(*rbcast.Machine[*atomicbcast.Payload])) {
			for to := range members {
				if to != from {
					messages++
					w.After(machinesim.Delay, func() { take(members[to].Streams()); alarms[to].Set(w.Now()) })
				}
			}
		}
		for i := range members {
			m, err := atomicbcast.New(atomicbcast.Config{
				Group: group, Self: i + 1, Timeout: time.Second,
				Admit: func(atomicbcast.Delivery) bool { return true }, Coin: func() bool { return true },
			}, nil)
			must(err)
			members[i], alarms[i] = m, w.NewAlarm(func() {
				e := m.Step(w.Now(), true)
				if e.Announce != nil {
					tellOthers(i, func(s *rbcast.Machine[*atomicbcast.Payload]) { s.Announced(i+1, e.Announce) })
				}
				if d := e.Draft; d != nil {
					cert, err := wormholes[i].Certify(d.After, d.Digest)
					must(err)
					d.Payload.Authenticate(func(batches []*atomicbcast.Batch) []bool { return slices.Repeat([]bool{true}, len(batches)) })
					v, err := rbcast.Verify(group, rbcast.Frame[*atomicbcast.Payload]{Sender: i + 1, Position: d.Position, Payload: d.Payload, Certificate: cert})
					must(err)
					m.Streams().Broadcast(v)
					tellOthers(i, func(s *rbcast.Machine[*atomicbcast.Payload]) { s.Offer(v) })
				}
				if e.Decision != nil {
					decided++
				}
				if e.Draft != nil || e.Decision != nil || len(e.Read) > 0 {
					e.Again = w.Now()
				}
				alarms[i].Set(e.Again)
			})
			alarms[i].Set(w.Now())
		}
		return measure(w, &messages, func() func() bool {
			b, err := atomicbcast.NewBatch(group.Cluster, atomicbcast.BatchHeader{}, [][]byte{[]byte("message")},
				func([]byte) []byte { return make([]byte, ed25519.SignatureSize) })
			must(err)
			must(members[member-1].Submit(b))
			alarms[member-1].Set(w.Now())
			return func() bool { return decided == w.Nodes }
		})
	}
}

// These are the figures of docs/family.md.
func TestCost(t *testing.T) {
	for _, c := range []struct {
		name       string
		redundancy int
		play       func(*sim.World) cost
		want       [2]cost
	}{
		{"Pawl, through the coordinator", 2, costOfPawl(1), [2]cost{{2, 4}, {2, 12}}},
		{"Pawl, through another member", 2, costOfPawl(2), [2]cost{{3, 6}, {3, 16}}},
		{"VR, bare", 2, costOfRequest(substrate{redundancy: 2}), [2]cost{{3, 6}, {3, 12}}},
		{"VR on wormholes", 2, costOfRequest(onWormholes), [2]cost{{3, 22}, {3, 76}}},
		{"VR on OARcast", 3, costOfRequest(onOARcast), [2]cost{{6, 81}, {9, 366}}},
		{"VR on three steps", 3, costOfRequest(onThreeStep), [2]cost{{9, 102}, {9, 366}}},
		{"a round on wormholes", 2, costOfRound(onWormholes), [2]cost{{1, 7}, {1, 24}}},
		{"a round on three steps", 3, costOfRound(onThreeStep), [2]cost{{3, 36}, {3, 126}}},
		{"a round on two steps", 4, costOfRound(onTwoStep), [2]cost{{2, 40}, {2, 144}}},
		{"a payload on wormholes", 2, costOfPayload(onWormholes), [2]cost{{1, 2}, {1, 4}}},
		{"a payload on OARcast", 3, costOfPayload(onOARcast), [2]cost{{2, 24}, {3, 84}}},
		{"a payload on three steps", 3, costOfPayload(onThreeStep), [2]cost{{3, 24}, {3, 84}}},
		{"a payload on two steps", 4, costOfPayload(onTwoStep), [2]cost{{2, 40}, {2, 144}}},
	} {
		for i, want := range c.want {
			var got cost
			nodes := c.redundancy*(i+1) + 1
			r := sim.Scenario{Play: func(w *sim.World) { got = c.play(w) }}.Run(sim.Case{Nodes: nodes, Adversary: sim.Honest})
			line := fmt.Sprintf("%s, %d members: %d delays, %d messages", c.name, nodes, got.delays, got.messages)
			if r.Violation != nil || got != want {
				t.Errorf("%s, want %+v (%v)", line, want, r.Violation)
			} else {
				t.Log(line)
			}
		}
	}
}

// Package pbftsim runs PBFT with the key-value store, and checks that its clients
// see a linearizable object.
package pbftsim

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pawl-bft/pawl/consensus/pbft"
	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/sim/machinesim"
)

const (
	name     = "sim"
	timeout  = 80 * time.Millisecond
	patience = time.Minute
)

// Scenario returns the scenario of `pawl sim pbft`.
func Scenario() sim.Scenario {
	return sim.Scenario{
		Name: "pbft", Summary: "PBFT on 3f+1 replicas, with key-value clients",
		Adversaries: []string{sim.Honest, silent, equivocate, twins, forgeState, forgeView, censor, flood},
		MinNodes:    4, MaxNodes: 13, Bound: "3f+1", Sizes: []int{4, 4, 4, 5, 7},
		Play: play,
	}
}

type run struct {
	*sim.World
	group   *machinesim.Group[pbft.Result]
	cfg     pbft.Config
	correct []*pbft.Replica
	history history
	// order has the commands that correct replicas applied, by index.
	order []string
}

func newRun(w *sim.World, links sim.Links, clients, interval int) *run {
	r := &run{World: w, group: machinesim.New[pbft.Result](w, links, label)}
	r.cfg = pbft.Config{Name: name, Replicas: w.Nodes, Faults: (w.Nodes - 1) / 3, Interval: interval, Timeout: timeout}
	for i := range clients {
		r.cfg.Clients = append(r.cfg.Clients, fmt.Sprint("client ", i+1))
		w.Name(w.Nodes+i+1, r.cfg.Clients[i])
	}
	return r
}

func play(w *sim.World) {
	w.StormFor(sim.Pick(w, 0, 4*timeout, 12*timeout))
	const clients = 3
	r := newRun(w, sim.Pick(w, sim.Lossy, sim.Lossy, sim.Reliable), clients+1, sim.Pick(w, 1, 2, 4, 8))
	liars := w.Liars(r.cfg.Faults)
	if len(liars) > 0 && liars[0] != 1 && w.Chance(0.6) {
		w.Name(liars[0], fmt.Sprint("member ", liars[0]))
		w.Name(1, "member 1, a liar")
		liars[0] = 1
	}
	for number := 1; number <= w.Nodes; number++ {
		if slices.Contains(liars, number) {
			r.addLiar(number)
		} else {
			r.addReplica(number)
		}
	}
	for i := range clients {
		r.addClient(w.Nodes+i+1, 6)
	}
	if len(liars) > 0 {
		r.addLyingClient(w.Nodes + clients + 1)
	}
	r.steer()

	if !w.RunUntil(patience, func() bool { return r.history.unfinished == 0 }) {
		w.Fail("progress", "%d operations have no result; replicas: %s", r.history.unfinished, r.describe())
	}
	if !w.RunUntil(patience, r.converged) {
		w.Fail("catching up", "replicas: %s", r.describe())
	}
	r.history.check(w)
}

// steer holds back commits, so that views end with batches that only some have
// prepared or executed.
func (r *run) steer() {
	if r.Chance(0.4) {
		return
	}
	salt, prepares := r.Rand.Uint64(), r.Chance(0.5)
	r.group.Network.Hold = func(_, to int, message []byte) time.Duration {
		var vote wire.Vote
		switch m, _ := wire.Decode(message); m := m.(type) {
		case wire.Commit:
			vote = m.Vote
		case wire.Prepare:
			if !prepares {
				return 0
			}
			vote = wire.Vote{View: m.View + 1, Sequence: m.Sequence}
		case wire.Decided:
			return 3 * timeout
		default:
			return 0
		}
		if (salt>>((vote.View*11+vote.Sequence*5+uint64(to))%64))&1 == 0 {
			return 3 * timeout
		}
		return 0
	}
}

// converged asks all to reach what f+1 correct replicas have executed. Fewer may be
// further on with a liar's help, and the rest need only follow at the next request.
func (r *run) converged() bool {
	var executed []uint64
	for _, replica := range r.correct {
		executed = append(executed, replica.Status().Executed)
	}
	slices.Sort(executed)
	goal := executed[len(executed)-1-r.cfg.Faults]
	return executed[0] == goal && !slices.ContainsFunc(r.correct, func(replica *pbft.Replica) bool {
		return replica.Status().Stable+uint64(r.cfg.Interval) <= goal
	})
}

func (r *run) describe() string {
	var b strings.Builder
	for _, replica := range r.correct {
		fmt.Fprintf(&b, "%+v ", replica.Status())
	}
	return b.String()
}

func (r *run) config(party int) pbft.Config {
	cfg := r.cfg
	cfg.Self, cfg.Keys = party, keys(party)
	return cfg
}

// keys stands in for signatures. Liars only ever sign with their own.
type keys int

func (k keys) Sign(statement []byte) []byte {
	sum := sha256.Sum256(statement)
	return append(sum[:7], byte(k))
}

func (keys) Verify(party int, statement, signature []byte) bool {
	return slices.Equal(keys(party).Sign(statement), signature)
}

func (k keys) sign(m wire.Message) []byte { return k.Sign(wire.Statement(name, m)) }

func label(message []byte) string {
	switch m, err := wire.Decode(message); m := m.(type) {
	case nil:
		return err.Error()
	case wire.PrePrepare:
		return voteLabel("PrePrepare", m.Vote)
	case wire.Prepare:
		return voteLabel("Prepare", m.Vote)
	case wire.Commit:
		return voteLabel("Commit", m.Vote)
	case wire.ViewChange:
		return fmt.Sprintf("ViewChange to %d, stable %d, %d prepared", m.View, m.Stable.Sequence, len(m.Prepared))
	case wire.NewView:
		return fmt.Sprint("NewView ", m.View)
	case wire.Status:
		return fmt.Sprintf("Status %+v", m)
	default:
		return strings.TrimPrefix(fmt.Sprintf("%T", m), "pbftwire.")
	}
}

func voteLabel(kind string, v wire.Vote) string {
	return fmt.Sprintf("%s view %d, sequence %d, %x", kind, v.View, v.Sequence, v.Digest[:3])
}

// Package bgsim runs safe agreement and the BG simulation, with crashes for t < n/2
// and with liars for t < n/3.
package bgsim

import (
	"fmt"
	"slices"
	"time"

	wire "github.com/pawl-bft/pawl/internal/family/bgwire"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/sim/machinesim"
	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/bg"
)

const (
	// crash runs the version for crashes. All others run the Byzantine one.
	crash      = "crash"
	silent     = "silent"
	equivocate = "equivocate"
	forge      = "forge"
	blockMany  = "block-many"
	flood      = "flood"

	storm = 100 * time.Millisecond
	// forever outlasts any run. These machines have no timers, so it ends in silence.
	forever = time.Hour
)

var adversaries = []string{sim.Honest, crash, silent, equivocate, forge, blockMany, flood}

// run is what both scenarios share: the simulators, and how some of them fail.
type run[O any] struct {
	*sim.World
	network *machinesim.Group[O]
	group   bg.Group
	faulty  []int
	objects int
	// invented has the values that liars put in messages.
	invented []string
	// invalidFor returns a value that no correct simulator may accept for an object.
	invalidFor func(object int) string
}

func newRun[O any](w *sim.World) *run[O] {
	w.StormFor(sim.Pick(w, 0, storm, storm))
	r := &run[O]{World: w, network: machinesim.New[O](w, sim.Reliable, label)}
	// Three simulators have no room for a liar, so there the faulty one only stops.
	if r.group = (bg.Group{Simulators: w.Nodes, Faults: (w.Nodes - 1) / 3}); w.Adversary == crash || w.Nodes == 3 {
		r.group.Model, r.group.Faults = bg.Crash, (w.Nodes-1)/2
	}
	r.faulty = w.Liars(r.group.Faults)
	if w.Chance(0.5) {
		// Slow links split the simulators, so that proposers miss each other.
		slow := w.Rand.Uint64()
		r.network.Network.Hold = func(from, to int, _ []byte) time.Duration {
			return time.Duration(slow>>((from*8+to)%64)&1) * w.Between(0, storm/4)
		}
	}
	return r
}

func (r *run[O]) must(err error) {
	if err != nil {
		r.Fail("setup", "%v", err)
	}
}

func (r *run[O]) self(number int) bg.Group {
	g := r.group
	g.Self = number
	return g
}

func (r *run[O]) lies(number int) bool {
	return r.group.Model == bg.Byzantine && slices.Contains(r.faulty, number)
}

// add starts a simulator, with its faults if it has any.
func (r *run[O]) add(number int, m machine.Machine[O]) *machinesim.Party[O] {
	p := r.network.Add(number, m)
	if !slices.Contains(r.faulty, number) {
		return p
	}
	p.Faulty = r.lies(number)
	l := &liar[O]{run: r, number: number, side: r.Choose(1 + r.Rand.IntN(r.Nodes-1))}
	lie := map[string]func(int, wire.Message) []wire.Message{equivocate: l.equivocate, forge: l.forge, blockMany: l.blockMany, flood: l.flood}[r.Adversary]
	if lie == nil || !p.Faulty {
		left := r.Rand.IntN(sim.Pick(r.World, 4, 20, 100) * r.Nodes)
		p.Tamper = func(_ int, message []byte) [][]byte {
			if left--; left < 0 {
				p.Crash()
				return nil
			}
			return [][]byte{message}
		}
		return p
	}
	p.Tamper = func(to int, message []byte) (instead [][]byte) {
		m, _ := wire.Parse(message, r.Nodes, r.objects)
		for _, m := range lie(to, m) {
			instead = append(instead, m.Bytes())
		}
		return instead
	}
	return p
}

func label(message []byte) string {
	m, err := wire.Parse(message, 31, wire.MaxObjects)
	if err != nil {
		return err.Error()
	}
	text := fmt.Sprintf("%v for turn %d of %d", m.Kind, m.Turn, m.Proposer)
	if m.Kind <= wire.ValueWitness {
		return fmt.Sprintf("%s: object %d, %q", text, m.Object, m.Value)
	}
	return fmt.Sprintf("%s: set %b", text, m.Set)
}

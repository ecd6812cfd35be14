// Package bg is safe agreement and the Borowsky-Gafni simulation, by messages.
//
// In a Simulation, n simulators together run any number of deterministic processes
// that were written for crashes. Each simulator that crashes, or lies, stops at most
// one of those processes. Agreement is the object that it is built from.
//
// Both are machines for package driver. They use no clock and no signature. Links
// must name the true sender and deliver every message, in any order.
package bg

import (
	"fmt"

	wire "github.com/pawl-bft/pawl/internal/family/bgwire"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

const (
	// MaxValue bounds a proposed value, and a simulated process's input.
	MaxValue = wire.MaxValue
	// MaxObjects bounds the objects of one run, and so what liars can make a
	// simulator keep.
	MaxObjects = wire.MaxObjects
)

// Model says how simulators fail.
type Model int

const (
	// Byzantine simulators may do anything. It needs t < n/3.
	Byzantine Model = iota
	// Crash simulators only stop. It needs t < n/2.
	Crash
)

// Group is a simulator's place among those numbered from 1 to Simulators, of which
// up to Faults fail.
type Group struct {
	Self, Simulators, Faults int
	Model                    Model
}

func (g Group) check() error {
	redundancy, faults := 3, "Byzantine faults"
	if g.Model == Crash {
		redundancy, faults = 2, "crashes"
	}
	switch {
	case g.Model != Crash && g.Model != Byzantine:
		return fmt.Errorf("there is no model %d: give Byzantine or Crash", g.Model)
	case g.Simulators < 1 || g.Simulators > limit.Members:
		return fmt.Errorf("%d simulators: give 1 to %d", g.Simulators, limit.Members)
	case g.Faults < 0 || g.Faults > limit.Members:
		return fmt.Errorf("%d faults: give 0 to %d", g.Faults, (g.Simulators-1)/redundancy)
	case g.Simulators <= redundancy*g.Faults:
		return fmt.Errorf("%d simulators are too few for %s with t = %d: it needs %dt+1 = %d",
			g.Simulators, faults, g.Faults, redundancy, redundancy*g.Faults+1)
	case g.Self < 1 || g.Self > g.Simulators:
		return fmt.Errorf("there is no simulator %d: give 1 to %d", g.Self, g.Simulators)
	}
	return nil
}

// quorum is the least size at which any two sets share a simulator that does not lie.
func (g Group) quorum() int {
	if g.Model == Crash {
		return g.Simulators/2 + 1
	}
	return (g.Simulators+g.Faults)/2 + 1
}

// credible is the least size at which a set has a simulator that does not lie.
func (g Group) credible() int {
	if g.Model == Crash {
		return 1
	}
	return g.Faults + 1
}

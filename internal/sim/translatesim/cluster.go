// Package translatesim runs the broadcasts and translations under translate/ in
// the simulator, and checks the properties that their papers state.
package translatesim

import (
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/sim/machinesim"
)

// settle is how long the members have to finish once the faults stop.
const settle = 10 * time.Second

// timing says how long messages take.
type timing int

const (
	// stormy runs begin with delays, reordering and partitions.
	stormy timing = iota
	// bounded runs deliver each message almost at once, or after exactly
	// machinesim.Delay: the extremes of Coan's timed executions.
	bounded
	// lockstep runs deliver each message after exactly machinesim.Delay.
	lockstep
)

// cluster is the members of one run.
type cluster struct {
	*sim.World
	net       *machinesim.Group[[]byte]
	substrate substrate
	timing    timing
	faults    int
	faulty    []int
	wormholes []*sim.Wormhole
	// hosts has each member's faces. Only one that equivocates has several.
	hosts [][]*host
	// side is the face that each member is shown, and leak the chance that it
	// hears from another as well.
	side []int
	leak float64
	// slow is the chance that each link takes its time, in a bounded run.
	slow []float64
}

func newCluster(w *sim.World, s substrate, t timing, links sim.Links) *cluster {
	c := &cluster{World: w, substrate: s, timing: t, faults: (w.Nodes - 1) / s.redundancy}
	c.faulty = w.Liars(c.faults)
	w.Count("on " + s.name)
	w.Note(1, "runs on %s, t = %d", s.name, c.faults)
	if t == stormy {
		w.StormFor(w.Between(10*time.Millisecond, 200*time.Millisecond))
	}
	c.net = machinesim.New[[]byte](w, links, func(message []byte) string { return fmt.Sprintf("%d bytes", len(message)) })
	c.net.Lockstep = t != stormy
	for range w.Nodes {
		c.wormholes = append(c.wormholes, w.NewWormhole(w.Chance(0.5)))
	}
	// Some links are slow throughout, which keeps the members' samples apart.
	for range w.Nodes * w.Nodes {
		c.slow = append(c.slow, sim.Pick(w, 0, 0.5, 1))
	}
	return c
}

// start has build set up each face of each member, and takes their first steps.
func (c *cluster) start(build func(h *host) error) {
	faces := 1
	if c.Adversary == equivocate {
		faces, c.leak = sim.Pick(c.World, 2, 2, 3), sim.Pick(c.World, 0, 0.2, 1)
	}
	c.hosts = make([][]*host, c.Nodes)
	for member := 1; member <= c.Nodes; member++ {
		c.side = append(c.side, c.Rand.IntN(faces))
		for face := range faces {
			if face > 0 && !slices.Contains(c.faulty, member) {
				break
			}
			h := newHost(c, member, face)
			c.hosts[member-1] = append(c.hosts[member-1], h)
			if err := build(h); err != nil {
				c.Fail("set-up", "member %d: %v", member, err)
			}
		}
	}
}

// finish runs the storm out, and then until nothing is owed any more.
func (c *cluster) finish(owed func() *sim.Violation) {
	c.RunFor(c.Storm())
	for waited := time.Duration(0); ; waited += sim.Latency {
		v := owed()
		if v == nil {
			return
		}
		if waited > settle {
			c.Fail(v.Property, "on %s, %s, %v after the faults stopped", c.substrate.name, v.Detail, settle)
		}
		c.RunFor(sim.Latency)
	}
}

// sometime runs do during the storm, or at once if there is none.
func (c *cluster) sometime(do func()) { c.After(c.Between(0, c.Storm()), do) }

func (c *cluster) correct(member int) bool { return !slices.Contains(c.faulty, member) }

// honest members follow the protocol, though they may crash.
func (c *cluster) honest(member int) bool { return c.correct(member) || c.Adversary == crash }

func violation(property, format string, args ...any) *sim.Violation {
	return &sim.Violation{Property: property, Detail: fmt.Sprintf(format, args...)}
}

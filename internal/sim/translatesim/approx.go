package translatesim

import (
	"math"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/sim/machinesim"
	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/coan"
	"github.com/pawl-bft/pawl/translate/coan/approx"
)

const (
	// extreme members report the wildest readings that are allowed, and those that
	// play nan readings that are not.
	extreme = "extreme"
	nan     = "nan"

	// Correct readings lie from 0 to widest. At 2t+1 all must lie within bound.
	widest = 100.0
	bound  = 200.0
	// rounding is ample for what float64 loses on such readings.
	rounding = 1e-11
)

// Approx returns the scenario "approx".
func Approx() sim.Scenario {
	return sim.Scenario{
		Name: "approx", Summary: "approximate agreement, compiled for 4t+1, 3t+1 or wormholes",
		Adversaries: adversaries(forge, extreme, nan), MinNodes: 3, MaxNodes: 17, Sizes: []int{3, 4, 5, 4, 5, 7, 9},
		Play: func(w *sim.World) {
			s := pick(w, []substrate{onWormholes, onSpareWormholes, onThreeStep, onTwoStep})
			c := newCluster(w, s, sim.Pick(w, stormy, bounded), sim.Reliable)
			playApprox(c, sim.Pick(w, 10, 1, 0.1), w.Nodes <= 3*c.faults, compiled)
		},
	}
}

// roundHost runs a protocol in rounds, compiled or bare.
type roundHost interface {
	machine.Machine[[]byte]
	Rounds() int
}

type roundRunner func(h *host, p coan.Protocol[approx.State], input []byte) (roundHost, error)

func compiled(h *host, p coan.Protocol[approx.State], input []byte) (roundHost, error) {
	b, err := h.open(h.forgeSupport)
	if err != nil {
		return nil, err
	}
	return coan.Compile(p, b, input)
}

// forgeSupport claims a state that rests on too few members, or on unheard ones.
func (h *host) forgeSupport(payload []byte) []byte {
	r := codec.NewReader(payload)
	version, support := r.Uint(), r.Uint()
	if support == 0 || h.Chance(0.3) {
		return payload
	}
	self, some := uint64(1)<<(h.member-1), uint64(0)
	for _, member := range h.Choose(h.Nodes - h.faults) {
		some |= 1 << (member - 1)
	}
	var w codec.Writer
	w.Uint(version)
	w.Uint(sim.Pick(h.World, self, support&^self, some, some, some<<1, h.Rand.Uint64()))
	w.Bytes(nil)
	return w
}

// gullible is the protocol as a liar runs it, to get any reading past its own check.
type gullible struct{ *convergence }

func (g gullible) Start(member int, input []byte) (approx.State, bool) {
	state, _ := g.Protocol.Start(member, input)
	return state, true
}

// Next keeps what a liar computes out of the measurements.
func (g gullible) Next(member, round int, heard []coan.Heard[approx.State]) approx.State {
	return g.next(member, round, heard)
}

// convergence is one run of approximate agreement.
type convergence struct {
	*cluster
	approx.Protocol
	epsilon float64
	// within is set for approx.Within, where liars' readings count too.
	within bool
	// inputs spans the readings that decisions must lie between.
	inputs, decisions span
	decided           []bool
	// states spans the states after each round, liars' included.
	states []span
	// pace is the most message delays that a round has taken on average.
	pace float64
}

type span struct {
	low, high float64
	any       bool
}

func (s *span) add(v float64) {
	if !s.any {
		*s = span{v, v, true}
	}
	s.low, s.high = min(s.low, v), max(s.high, v)
}

func (s span) width() float64 { return s.high - s.low }

func (c *convergence) next(member, round int, heard []coan.Heard[approx.State]) approx.State {
	if c.substrate.open != nil && len(heard) != c.Nodes-c.faults {
		c.Fail("filter", "a state of member %d passes that rests on %d members", member, len(heard))
	}
	return c.Protocol.Next(member, round, heard)
}

// Next watches the states that honest members compute.
func (c *convergence) Next(member, round int, heard []coan.Heard[approx.State]) approx.State {
	state := c.next(member, round, heard)
	for len(c.states) < round {
		c.states = append(c.states, span{})
	}
	c.states[round-1].add(state.Value)
	// Theorem 25: liars cannot prolong a run.
	if c.substrate.open != nil && !c.within && state.Rounds > 2 && c.inputs.width() <= c.epsilon*math.Pow(c.rate(), float64(state.Rounds-3))-rounding {
		c.Fail("running time", "member %d takes %d rounds for a spread of %v", member, state.Rounds, c.inputs.width())
	}
	return state
}

func playApprox(cl *cluster, epsilon float64, within bool, run roundRunner) *convergence {
	c := &convergence{cluster: cl, epsilon: epsilon, within: within, decided: make([]bool, cl.Nodes)}
	var err error
	if c.within {
		c.Protocol, err = approx.Within(c.Nodes, c.faults, epsilon, -bound, bound)
	} else {
		c.Protocol, err = approx.New(c.Nodes, c.faults, epsilon)
	}
	if err != nil {
		c.Fail("set-up", "%v", err)
	}
	c.start(func(h *host) error {
		reading := c.reading(h)
		if c.correct(h.member) || c.within && math.Abs(reading) <= bound {
			c.inputs.add(reading)
		}
		var p coan.Protocol[approx.State] = c
		if !c.honest(h.member) {
			p = gullible{c}
		}
		core, err := run(h, p, approx.Encode(reading))
		h.core, h.after = core, func(outputs [][]byte) { c.stepped(h, core.Rounds(), outputs) }
		return err
	})
	c.finish(func() *sim.Violation {
		for member, decided := range c.decided {
			if !decided && c.correct(member+1) {
				return violation("decision", "member %d has not decided", member+1)
			}
		}
		return nil
	})
	if c.substrate.open != nil {
		c.checkContraction()
	}
	return c
}

func (c *convergence) reading(h *host) float64 {
	wild := math.MaxFloat64
	if c.within {
		wild = bound
	}
	switch {
	case h.plays(nan):
		return sim.Pick(c.World, math.NaN(), math.Inf(1), math.Inf(-1), 2*wild)
	case h.plays(extreme) || h.plays(forge) || h.plays(equivocate):
		return sim.Pick(c.World, wild, -wild, c.Rand.Float64()*widest)
	}
	return sim.Pick(c.World, 0, widest, c.Rand.Float64()*widest)
}

func (c *convergence) stepped(h *host, rounds int, outputs [][]byte) {
	if !c.correct(h.member) || c.decided[h.member-1] {
		return
	}
	if c.timing != stormy {
		c.checkPace(h, rounds)
	}
	if len(outputs) == 0 {
		return
	}
	v, _ := approx.Decode(outputs[0])
	c.Note(h.member, "decides %v", v)
	c.decided[h.member-1] = true
	if !(c.inputs.low <= v && v <= c.inputs.high) {
		c.Fail("validity", "member %d decides %v, outside the readings from %v to %v", h.member, v, c.inputs.low, c.inputs.high)
	}
	if c.decisions.add(v); c.decisions.width() > c.epsilon+rounding {
		c.Fail("agreement", "members decide %v and %v, with epsilon %v", c.decisions.low, c.decisions.high, c.epsilon)
	}
	if c.decisions.width() > 0 {
		c.Count("decisions differ")
	}
}

// checkPace holds a member to Theorems 14 and 16: round r ends by time 2r or 3r.
func (c *convergence) checkPace(h *host, rounds int) {
	if rounds > h.ended {
		c.pace = max(c.pace, float64(c.Elapsed())/float64(time.Duration(h.ended+1)*machinesim.Delay))
		h.ended = rounds
	}
	if most := c.substrate.delays; most != 0 && c.pace > float64(most) {
		c.Fail("running time", "on %s, member %d has taken %.2f message delays a round", c.substrate.name, h.member, c.pace)
	}
}

// contractions returns by how much each averaging round has divided the spread,
// leaving out those in which it was too small to measure.
func (c *convergence) contractions() []float64 {
	var factors []float64
	first := 2
	if c.within {
		first = 1
	}
	for r := first; r < len(c.states); r++ {
		if after := c.states[r].width(); after > 1e-6 {
			factors = append(factors, c.states[r-1].width()/after)
		}
	}
	return factors
}

// rate is the paper's c.
func (c *convergence) rate() float64 { return float64((c.Nodes - 1) / c.faults) }

// checkContraction holds the run to Lemma 23.
func (c *convergence) checkContraction() {
	factors, rate := c.contractions(), c.rate()
	if len(factors) > 0 && slices.Min(factors) < rate*(1-1e-6) {
		c.Fail("convergence", "a round divides the spread by %v, where c is %v", slices.Min(factors), rate)
	}
}

package consensussim

import (
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/consensus/bo2fbc"
	"github.com/pawl-bft/pawl/internal/sim"
)

const (
	mute         = "mute"
	selective    = "selective"
	bottom       = "bottom"
	unjustified  = "unjustified"
	unendorsable = "unendorsable"
	repeatedID   = "repeated-id"
	slow         = "slow"
	flood        = "flood"
	random       = "random"
)

func adversaries(a algorithm) []string {
	names := []string{sim.Honest, mute, selective, bottom, unjustified, repeatedID, slow, flood, random}
	if a == mrEndorsed {
		names = append(names, unendorsable)
	}
	return names
}

// coalition is all the liars. They hear each correct message the moment it is
// made, and answer with the step that comes next.
type coalition struct {
	*run
	numbers []int
	// planned is the last step that they have set out to speak in.
	planned consensus.Step
	// values holds the latest value that anybody said in each step.
	values map[consensus.Step]string
	// last is the round after which they fall silent.
	last uint64
}

func newCoalition(r *run, numbers []int) *coalition {
	c := &coalition{run: r, numbers: numbers, values: map[consensus.Step]string{}, last: 1<<64 - 1}
	if r.Adversary == selective || (r.Adversary == random && r.Chance(0.5)) {
		c.last = 1 + r.Rand.Uint64N(4)
	}
	if r.Adversary != mute && len(numbers) > 0 {
		c.plan(consensus.Step{Round: 1, Phase: consensus.Phase1})
	}
	return c
}

func (c *coalition) overhear(m consensus.Message) {
	if !m.Bottom {
		c.values[m.Step] = m.Value
	}
	if c.planned.Round > 0 {
		c.plan(after(m.Step))
	}
}

func after(s consensus.Step) consensus.Step {
	if s.Phase == consensus.Phase1 {
		return consensus.Step{Round: s.Round, Phase: consensus.Phase2}
	}
	return consensus.Step{Round: s.Round + 1, Phase: consensus.Phase1}
}

func (c *coalition) plan(step consensus.Step) {
	if step.Compare(c.planned) <= 0 || step.Round > c.last {
		return
	}
	c.planned = step
	c.After(c.delay(step), func() {
		for _, number := range c.numbers {
			if c.algorithm != benOr && step.Phase == consensus.Phase1 && number != c.coordinator(step.Round) && c.Adversary != random {
				continue
			}
			for _, m := range c.choose(step) {
				c.say(number, m)
			}
		}
		if c.algorithm != benOr && step.Phase == consensus.Phase1 && slices.Contains(c.numbers, c.coordinator(step.Round)) {
			c.plan(after(step))
		}
	})
}

// delay is how long the liars think. Slow ones use up the timeout that some
// correct member has for them, and now and then overstep it to earn a longer one.
func (c *coalition) delay(step consensus.Step) time.Duration {
	if c.Adversary != slow {
		return c.Between(0, 2*sim.Latency)
	}
	limit := sim.Pick(c.World, c.correct...).detector.Timeout(c.numbers[0], step.Round, c.Now())
	return limit + c.Between(-3*sim.Latency, sim.Latency)
}

func (c *coalition) choose(step consensus.Step) []consensus.Message {
	say := func(value string) consensus.Message { return consensus.Message{Step: step, Value: value} }
	refuse := consensus.Message{Step: step, Bottom: true}
	voting := step.Phase == consensus.Phase2
	plausible := say(c.plausible(step))
	switch c.Adversary {
	case bottom:
		if voting {
			return []consensus.Message{refuse}
		}
	case unjustified, unendorsable:
		// Back only the coalition's own proposals, so that there are later rounds.
		if !voting {
			return []consensus.Message{say(c.invent(c.Adversary == unjustified))}
		}
		if c.algorithm == benOr {
			return []consensus.Message{say(c.invent(true))}
		}
		if !slices.Contains(c.numbers, c.coordinator(step.Round)) {
			return []consensus.Message{refuse}
		}
	case repeatedID:
		return []consensus.Message{plausible, plausible, say(c.invent(true)), refuse, plausible}
	case flood:
		messages := []consensus.Message{plausible}
		for range 20 {
			step.Round += sim.Pick[uint64](c.World, 1, 1, 1, 1<<40)
			messages = append(messages, say(plausible.Value))
		}
		return messages
	case random:
		if c.Chance(0.1) {
			return sim.Pick(c.World, nil, []consensus.Message{{}}, []consensus.Message{say(c.invent(false))})
		}
		if voting {
			return []consensus.Message{sim.Pick(c.World, plausible, refuse)}
		}
		return []consensus.Message{sim.Pick(c.World, plausible, say(c.invent(true)))}
	}
	return []consensus.Message{plausible}
}

// plausible is a value that is likely to be valid: the latest that was said.
func (c *coalition) plausible(step consensus.Step) string {
	for _, s := range []consensus.Step{step, {Round: step.Round, Phase: consensus.Phase1}, {Round: step.Round - 1, Phase: consensus.Phase2}} {
		if value, ok := c.values[s]; ok {
			return value
		}
	}
	return c.invent(true)
}

// invent makes up a value, which either could be decided or never can.
func (c *coalition) invent(acceptable bool) string {
	if c.algorithm == benOr && acceptable {
		return sim.Pick(c.World, bo2fbc.Zero, bo2fbc.One)
	}
	if !acceptable {
		return "poison"
	}
	value := fmt.Sprintf("w%d", c.planned.Round)
	c.publish(0, value)
	return value
}

func (c *coalition) say(number int, m consensus.Message) {
	if m.Phase == consensus.Phase1 && !m.Bottom {
		c.values[m.Step] = m.Value
		if c.algorithm != benOr || m.Round == 1 {
			c.proposed = append(c.proposed, m.Value)
		}
	}
	for _, to := range c.correct {
		if (c.Adversary == selective || c.Adversary == random) && c.Chance(0.2) {
			c.net.Cut(number, to.number, c.Between(0, c.Storm()))
		}
		c.net.Send(number, to.number, m)
	}
}

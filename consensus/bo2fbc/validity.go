package bo2fbc

import "github.com/pawl-bft/pawl/consensus"

var values = [...]string{Zero, One}

type round struct {
	phase1, phase2 consensus.Tally
	flipped, coin  bool
}

func (m *Instance) round(r uint64) *round {
	if m.rounds[r] == nil {
		m.rounds[r] = &round{}
	}
	return m.rounds[r]
}

func (m *Instance) tally(step consensus.Step) *consensus.Tally {
	if step.Phase == consensus.Phase1 {
		return &m.round(step.Round).phase1
	}
	return &m.round(step.Round).phase2
}

// validate brings validity up to date from a round onward. A message is valid
// when a correct member could have sent it, given some quorum of the valid
// messages of the step before.
func (m *Instance) validate(from uint64) {
	quorum := consensus.Quorum(m.cfg.N)
	for r := from; r <= m.open; r++ {
		this := m.round(r)
		this.phase1.Validate(m.cfg.Detector, func(msg consensus.Message) bool { return m.validEstimate(r, msg.Value) })
		this.phase2.Validate(m.cfg.Detector, func(msg consensus.Message) bool { return m.validReport(this, msg) })
		// Line 12, taken out of the loop. In the paper it stands behind line 11,
		// whose test is weaker, and so is never reached. And a member that has
		// decided says no more, so the others cannot count on another round:
		// they decide from the same messages, whichever round they have reached.
		for _, value := range values {
			if m.decision == "" && this.phase2.For(value) >= quorum {
				m.decision = value
			}
		}
		if this.phase2.Total() >= quorum {
			m.open = max(m.open, r+1)
		}
	}
}

func (m *Instance) validEstimate(r uint64, value string) bool {
	if value != Zero && value != One {
		return false
	}
	if r == 1 {
		return true
	}
	before := &m.round(r - 1).phase2
	return before.For(value) > 0 || before.Bottoms() >= consensus.Quorum(m.cfg.N)
}

func (m *Instance) validReport(this *round, msg consensus.Message) bool {
	if !msg.Bottom {
		value, ok := m.majority(this)
		return ok && value == msg.Value
	}
	// Some quorum must hold no majority: take at most half of each value.
	half := m.cfg.N / 2
	return min(this.phase1.For(Zero), half)+min(this.phase1.For(One), half) >= consensus.Quorum(m.cfg.N)
}

// majority returns the value that more than n/2 valid estimates carry.
func (m *Instance) majority(this *round) (string, bool) {
	for _, value := range values {
		if this.phase1.For(value) > m.cfg.N/2 {
			return value, true
		}
	}
	return "", false
}

// Package bo2fbc is BO_2FBC, Ben-Or's randomized binary consensus made Byzantine
// for 2f+1 members: Algorithm 3 of Correia, Veronese and Lung, "Asynchronous
// Byzantine Consensus with 2f+1 Processes".
//
// In each round every member says its estimate (phase 1), and then the value
// that a majority said, or ⊥ (phase 2). A phase-2 value is what the paper calls
// a decision message. There is no coordinator; coin flips break ties.
package bo2fbc

import (
	"time"

	"github.com/pawl-bft/pawl/consensus"
)

// The two values. A message with any other is never valid.
const (
	Zero = "0"
	One  = "1"
)

// Config describes one member's part in one instance.
type Config struct {
	// N is the number of members, and Self this one's number.
	N, Self int
	// Detector is the member's muteness detector.
	Detector *consensus.Detector
	// Propose returns the member's own value, Zero or One, or false if it has
	// none yet.
	Propose func() (string, bool)
	// Coin flips a fair coin that other members cannot predict.
	Coin func() bool
}

// Instance is one member's part in one consensus. It implements
// consensus.Instance.
type Instance struct {
	cfg      Config
	progress consensus.Progress
	rounds   map[uint64]*round
	// open is the highest round that may be spoken in.
	open     uint64
	decision string
}

var _ consensus.Instance = (*Instance)(nil)

// New returns an instance in its first round.
func New(cfg Config) *Instance {
	return &Instance{cfg: cfg, progress: consensus.NewProgress(cfg.N), rounds: map[uint64]*round{}, open: 1}
}

// Receive implements consensus.Instance.
func (m *Instance) Receive(from int, msg consensus.Message) {
	if m.progress.Admit(from, msg) {
		m.tally(msg.Step).Add(from, msg)
		m.validate(msg.Round)
	}
}

// Decision implements consensus.Instance.
func (m *Instance) Decision() (string, bool) { return m.decision, m.decision != "" }

// Ahead implements consensus.Instance.
func (m *Instance) Ahead(member int) bool {
	return m.progress.Said(member).Round > m.open+1
}

// Next implements consensus.Instance. It is lines 3 to 14.
func (m *Instance) Next(now time.Time) ([]consensus.Message, time.Time) {
	if m.decision != "" {
		return nil, time.Time{}
	}
	said := m.progress.Said(m.cfg.Self)
	// A round whose successor already has its quorum needs nothing from us.
	if first := max(1, m.open-1); said.Round < first {
		return m.estimate(first), time.Time{}
	}
	if done, again := m.await(said, now); !done {
		return nil, again
	}
	if said.Phase == consensus.Phase2 {
		return m.estimate(said.Round + 1), time.Time{}
	}
	// Lines 5 to 9.
	value, ok := m.majority(m.round(said.Round))
	step := consensus.Step{Round: said.Round, Phase: consensus.Phase2}
	return []consensus.Message{{Step: step, Value: value, Bottom: !ok}}, time.Time{}
}

// await is lines 4 and 10: a quorum, and everyone who is not suspected.
func (m *Instance) await(step consensus.Step, now time.Time) (done bool, again time.Time) {
	tally := m.tally(step)
	if tally.Total() < consensus.Quorum(m.cfg.N) {
		return false, time.Time{}
	}
	since := m.progress.WaitingSince(step, now)
	due := m.cfg.Detector.Await(step.Round, since, now, func(member int) bool { return !tally.Has(member) })
	return due.IsZero(), due
}

// estimate is the phase-1 message of an open round: lines 1, 11 and 13.
func (m *Instance) estimate(r uint64) []consensus.Message {
	value, ok := Zero, true
	switch {
	case r == 1:
		value, ok = m.cfg.Propose()
	case m.round(r-1).phase2.For(Zero) > 0:
	case m.round(r-1).phase2.For(One) > 0 || m.flip(r):
		value = One
	}
	if !ok {
		return nil
	}
	return []consensus.Message{{Step: consensus.Step{Round: r, Phase: consensus.Phase1}, Value: value}}
}

// flip returns a round's coin, which is flipped once.
func (m *Instance) flip(r uint64) bool {
	this := m.round(r)
	if !this.flipped {
		this.flipped, this.coin = true, m.cfg.Coin()
	}
	return this.coin
}

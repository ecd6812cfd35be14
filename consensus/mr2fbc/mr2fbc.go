// Package mr2fbc is MR_2FBC, the consensus of Mostefaoui and Raynal made
// Byzantine for 2f+1 members: Algorithm 2 of Correia, Veronese and Lung,
// "Asynchronous Byzantine Consensus with 2f+1 Processes". With Config.Endorse it
// is their MR_2FBEC.
//
// In each round a coordinator proposes a value (phase 1), and every member votes
// for it or for ⊥ (phase 2). This file holds what a member does; validity.go
// holds what it believes, and the departures from the paper that keep it safe.
package mr2fbc

import (
	"time"

	"github.com/pawl-bft/pawl/consensus"
)

// Config describes one member's part in one instance.
type Config struct {
	// N is the number of members, and Self this one's number.
	N, Self int
	// Rotation shifts the order of coordinators. With 0, member 1 has round 1.
	Rotation uint64
	// Detector is the member's muteness detector.
	Detector *consensus.Detector
	// Propose returns the member's own value, or false if it has none. It is
	// called whenever the member coordinates and is free to choose.
	Propose func() (string, bool)
	// Endorse, if set, says which values may be decided. It must come to accept
	// what Propose returns and whatever any correct member endorses, and never
	// take an endorsement back. Call Reconsider when it may accept more.
	Endorse func(value string) bool
}

// Instance is one member's part in one consensus. It implements
// consensus.Instance.
type Instance struct {
	cfg      Config
	progress consensus.Progress
	rounds   map[uint64]*round
	// open is the highest round that may be spoken in.
	open uint64
	// entered is the highest round that the own member has moved on to.
	entered  uint64
	decision *string
	// decidedIn is the round whose votes gave the decision.
	decidedIn uint64
}

var _ consensus.Instance = (*Instance)(nil)

// New returns an instance in its first round.
func New(cfg Config) *Instance {
	m := &Instance{cfg: cfg, progress: consensus.NewProgress(cfg.N), rounds: map[uint64]*round{}, open: 1, entered: 1}
	m.round(1).allowed.all = true
	return m
}

// Coordinator returns the member that proposes in a round (line 4).
func (m *Instance) Coordinator(round uint64) int {
	n := uint64(m.cfg.N)
	return int((m.cfg.Rotation%n+(round-1)%n)%n) + 1
}

// Round returns the highest open round.
func (m *Instance) Round() uint64 { return m.open }

// DecidedIn returns the round in which the own member saw the decision, or 0.
func (m *Instance) DecidedIn() uint64 { return m.decidedIn }

// Receive implements consensus.Instance.
func (m *Instance) Receive(from int, msg consensus.Message) {
	if !m.progress.Admit(from, msg) {
		return
	}
	switch {
	case msg.Phase == consensus.Phase2:
		m.round(msg.Round).votes.Add(from, msg)
	case from == m.Coordinator(msg.Round):
		m.round(msg.Round).proposal = &msg.Value
	}
	m.validate(msg.Round)
}

// Reconsider looks again at proposals that were waiting for endorsement.
func (m *Instance) Reconsider() { m.validate(1) }

// Decision implements consensus.Instance.
func (m *Instance) Decision() (string, bool) {
	if m.decision == nil {
		return "", false
	}
	return *m.decision, true
}

// Ahead implements consensus.Instance.
func (m *Instance) Ahead(member int) bool {
	return m.progress.Said(member).Round > m.open+1
}

// Next implements consensus.Instance. It is the loop of lines 3 to 13.
func (m *Instance) Next(now time.Time) ([]consensus.Message, time.Time) {
	if m.decision != nil {
		return nil, time.Time{}
	}
	// A round whose successor already has its quorum needs no vote from us.
	said := m.progress.Said(m.cfg.Self)
	m.entered = max(m.entered, said.Round, m.open-1)
	if said == (consensus.Step{Round: m.entered, Phase: consensus.Phase2}) {
		if done, again := m.awaitVotes(m.entered, now); !done {
			return nil, again
		}
		m.entered++
	}
	if m.entered > m.open {
		return nil, time.Time{}
	}
	return m.vote(m.entered, now)
}

// vote is lines 5 to 8. A coordinator says its proposal and its vote at once, so
// that they cost one signature.
func (m *Instance) vote(r uint64, now time.Time) ([]consensus.Message, time.Time) {
	phase1 := consensus.Step{Round: r, Phase: consensus.Phase1}
	phase2 := consensus.Step{Round: r, Phase: consensus.Phase2}
	coordinator, round := m.Coordinator(r), m.round(r)
	if round.proposalValid {
		return []consensus.Message{{Step: phase2, Value: *round.proposal}}, time.Time{}
	}
	if coordinator == m.cfg.Self && m.progress.Said(m.cfg.Self) != phase1 {
		if value, ok := m.estimate(round); ok {
			return []consensus.Message{{Step: phase1, Value: value}, {Step: phase2, Value: value}}, time.Time{}
		}
	}
	// The paper votes ⊥ on a proposal that is not valid when it arrives. But a
	// correct one may outrun what justifies it, so only suspicion ends the wait.
	since := m.progress.WaitingSince(phase1, now)
	if due := m.cfg.Detector.Await(r, since, now, func(member int) bool { return member == coordinator }); !due.IsZero() {
		return nil, due
	}
	return []consensus.Message{{Step: phase2, Bottom: true}}, time.Time{}
}

// estimate is what the coordinator proposes. It stands for est of line 12.
func (m *Instance) estimate(r *round) (string, bool) {
	if r.allowed.all {
		if value, ok := m.cfg.Propose(); ok {
			return value, true
		}
	}
	if r.allowed.one == nil {
		return "", false
	}
	return *r.allowed.one, true
}

// awaitVotes is line 9. A quorum is not enough: f liars could fill it with ⊥ in
// every round, so the member also waits for everyone that it does not suspect.
func (m *Instance) awaitVotes(r uint64, now time.Time) (done bool, again time.Time) {
	if m.open <= r {
		return false, time.Time{}
	}
	votes := &m.round(r).votes
	since := m.progress.WaitingSince(consensus.Step{Round: r, Phase: consensus.Phase2}, now)
	due := m.cfg.Detector.Await(r, since, now, func(member int) bool { return !votes.Has(member) })
	return due.IsZero(), due
}

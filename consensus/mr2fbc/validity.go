package mr2fbc

import "github.com/pawl-bft/pawl/consensus"

type round struct {
	allowed       allowed
	proposal      *string
	proposalValid bool
	votes         consensus.Tally
}

// allowed is the set of values that a round may propose. It only grows. A round
// passes on its one valid proposal or its own set, so a set that is not
// everything never has two values.
type allowed struct {
	all bool
	one *string
}

func (a allowed) has(value string) bool { return a.all || (a.one != nil && *a.one == value) }

func (m *Instance) round(r uint64) *round {
	if m.rounds[r] == nil {
		m.rounds[r] = &round{}
	}
	return m.rounds[r]
}

// validate brings validity up to date from a round onward. What is valid depends
// only on which messages have arrived and what is endorsed, never on order or
// time, so all correct members come to the same view.
func (m *Instance) validate(from uint64) {
	for r := from; r <= m.open; r++ {
		this := m.round(r)
		m.validateProposal(r, this)
		this.votes.Validate(m.cfg.Detector, func(vote consensus.Message) bool {
			return vote.Bottom || (this.proposalValid && vote.Value == *this.proposal)
		})
		if this.votes.Total() >= consensus.Quorum(m.cfg.N) {
			m.conclude(r, this, m.round(r+1))
			m.open = max(m.open, r+1)
		}
	}
}

// validateProposal makes endorsement part of validity. The paper lets it guard
// only a member's own vote; then a liar's vote for a value that nobody endorses
// binds the later rounds to it, and they vote ⊥ for ever.
func (m *Instance) validateProposal(r uint64, this *round) {
	if this.proposalValid || this.proposal == nil || !this.allowed.has(*this.proposal) {
		return
	}
	if m.cfg.Endorse == nil || m.cfg.Endorse(*this.proposal) {
		this.proposalValid = true
		m.cfg.Detector.Heard(m.Coordinator(r))
	}
}

// conclude draws the consequences of a round that has a quorum of valid votes.
func (m *Instance) conclude(r uint64, this, next *round) {
	n, f := m.cfg.N, consensus.Faults(m.cfg.N)
	if this.proposalValid {
		votes := this.votes.For(*this.proposal)
		// Line 11. Every member receives these same votes, so the paper's
		// DECISION message and task T2 have nothing to add.
		if votes >= n-f && m.decision == nil {
			m.decision, m.decidedIn = this.proposal, r
		}
		if votes >= n-2*f { // Line 12.
			next.allowed.one = this.proposal
		}
	}
	// With f+1 votes for ⊥ nobody decides in this round. But somebody may have
	// decided in an earlier one, so the next round gets no more freedom than
	// this one had. The paper looks only one round back, and loses agreement.
	if this.votes.Bottoms() >= f+1 {
		next.allowed.all = next.allowed.all || this.allowed.all
		if next.allowed.one == nil {
			next.allowed.one = this.allowed.one
		}
	}
}

package main

import "slices"

const (
	mrFile     = "consensus/mr2fbc/mr2fbc.go"
	mrValidity = "consensus/mr2fbc/validity.go"
	boValidity = "consensus/bo2fbc/validity.go"
)

var faults = slices.Concat(coreFaults, memberFaults, featureFaults, divergenceFaults, recoveryFaults, folderFaults, translateFaults, pbftFaults, bgFaults)

var oneVoteTooFew = edit{mrValidity, "votes >= n-f &&", "votes >= n-f-1 &&"}

// The first five undo the repairs to the paper's algorithms.
var coreFaults = []fault{
	{
		name: "one-step-back", what: "validation looks only one round back",
		edits: []edit{{mrValidity, "next.allowed.all = next.allowed.all || this.allowed.all", "next.allowed.all = true"}},
		pkg:   "consensussim", test: "mr2fbc", properties: []string{"MVC2"},
	},
	{
		name: "endorse-own-vote", what: "endorsement guards only a member's own vote",
		edits: []edit{
			{mrValidity, "if m.cfg.Endorse == nil || m.cfg.Endorse(*this.proposal) {", "{"},
			{mrFile, "if round.proposalValid {", "if round.proposalValid && m.cfg.Endorse(*round.proposal) {"},
			{mrFile, "value, ok := m.estimate(round); ok {", `value, ok := m.estimate(round); ok {
				if !m.cfg.Endorse(value) {
					return []consensus.Message{{Step: phase1, Value: value}, {Step: phase2, Bottom: true}}, time.Time{}
				}`},
		},
		pkg: "consensussim", test: "mr2fbec", properties: []string{"MVC3"},
	},
	{
		name: "refuse-on-arrival", what: "a member votes ⊥ on a proposal that is not valid when it arrives",
		edits: []edit{{mrFile, "since := m.progress.WaitingSince(phase1, now)", `if round.proposal != nil {
				return []consensus.Message{{Step: phase2, Bottom: true}}, time.Time{}
			}
			since := m.progress.WaitingSince(phase1, now)`}},
		pkg: "consensussim", test: "mr2fbec", properties: []string{"MVC3"},
	},
	{
		name: "test-order", what: "Ben-Or tests for one decision message before it tests for n-f",
		edits: []edit{{boValidity, `if m.decision == "" && this.phase2.For(value) >= quorum {`,
			`if this.phase2.For(value) > 0 { continue } else if m.decision == "" && this.phase2.For(value) >= quorum {`}},
		pkg: "consensussim", test: "bo2fbc", properties: []string{"MVC3"},
	},
	{
		name: "own-round-only", what: "Ben-Or decides only in the round that it is in, though those who have decided stop",
		edits: []edit{{boValidity, `if m.decision == "" &&`, `if m.decision == "" && r >= m.progress.Said(m.cfg.Self).Round &&`}},
		pkg:   "consensussim", test: "bo2fbc", properties: []string{"MVC3"},
	},
	{
		name: "small-quorum", what: "a quorum is one too small",
		edits: []edit{{"consensus/consensus.go", "return n - Faults(n) }", "return n - Faults(n) - 1 }"}, oneVoteTooFew},
		pkg:   "consensussim", test: "mr2fbc", properties: []string{"MVC2"},
	},
	{
		name: "sign-twice", what: "a wormhole certifies two digests under one id",
		edits: []edit{{"internal/sim/wormhole.go", "case after != h.At():", `case !h.Journaled() && after.ID == h.counter-1:
			h.counter--
			case after != h.At():`}},
		pkg: "rbsim", properties: []string{"RB2"},
	},
	{
		name: "accept-gap", what: "a frame is accepted after a gap in its sender's certificates",
		edits: []edit{{"rbcast/rbcast.go", "v.frame.Certificate.Before() == s.head.Mark", "v.frame.Certificate.ID > s.head.Mark.ID"}},
		pkg:   "rbsim", properties: []string{"RB2"},
	},
	{
		name: "unbounded-queue", what: "a stream queues frames without bound",
		edits: []edit{{"rbcast/rbcast.go", "len(s.queue) >= queueFrames || ", ""}},
		pkg:   "rbsim", properties: []string{"bounded memory"},
	},
}

package main

const (
	pbftOrder = "consensus/pbft/order.go"
	bgTurns   = "translate/bg/proposal.go"
)

// A replica whose state differs from a quorum's stops, which shows as "no failure".
var diverged = []string{"agreement", "no failure"}

var pbftFaults = []fault{
	{
		name: "pbft-small-quorum", what: "a PBFT quorum is 2f",
		edits: []edit{{"consensus/pbft/config.go", "(c.Replicas+c.Faults)/2 + 1", "(c.Replicas + c.Faults) / 2"}},
		pkg:   "pbftsim", properties: diverged,
	},
	{
		name: "pbft-forget-prepared", what: "a new view drops the batches that were prepared",
		edits: []edit{{"consensus/pbft/merge.go", "best.null || c.View > best.View", "false"}},
		pkg:   "pbftsim", properties: diverged,
	},
	{
		name: "pbft-trust-primary", what: "a backup does not hold the primary to its new view",
		edits: []edit{{pbftOrder, "ok && digest != m.Digest", "ok && digest != m.Digest && false"}},
		pkg:   "pbftsim", properties: diverged,
	},
	{
		name: "pbft-one-reply", what: "a client believes f replies",
		edits: []edit{{"consensus/pbft/client.go", "len(views) > c.cfg.Faults", "len(views) >= c.cfg.Faults"}},
		pkg:   "pbftsim", properties: []string{"linearizability"},
	},
	{
		name: "pbft-keep-log", what: "a stable checkpoint frees no slot",
		edits: []edit{{"consensus/pbft/checkpoint.go", "return sequence <= m.Sequence", "return false"}},
		pkg:   "pbftsim", properties: []string{"bounded log"},
	},
}

var bgFaults = []fault{
	{
		name: "bg-small-quorum", what: "two quorums of simulators need not meet",
		edits: []edit{{"translate/bg/group.go", "g.Simulators/2 + 1", "g.Simulators / 2"}},
		pkg:   "bgsim", test: "agreement", properties: []string{"agreement", "decide-termination"},
	},
	{
		name: "bg-trust-view", what: "a view may leave out values that a quorum knew",
		edits: []edit{{bgTurns, "a.unjudged(&p.view) && a.validView(j, p, p.view.claimed.Set)", "a.unjudged(&p.view)"}},
		pkg:   "bgsim", test: "agreement", properties: []string{"agreement", "validity", "decide-termination"},
	},
	{
		name: "bg-no-mutex", what: "a simulator's next turn does not wait for the view of its last",
		edits: []edit{{bgTurns, "case p.view.delivered != nil:", `case !own && a.group.Model == Byzantine && p.view.claimed == nil && pr.open[pr.turn+1] != nil && pr.open[pr.turn+1].value.claimed != nil:
			pr.turn++
		case p.view.delivered != nil:`}},
		pkg: "bgsim", test: "simulation", properties: []string{"at most t blocked"},
	},
	{
		name: "bg-unsent-message", what: "a process may be given a message that nobody sent",
		edits: []edit{{"translate/bg/simulation.go", "step <= t.step && t.oldest(value, step) >= 0", "step <= t.step"}},
		pkg:   "bgsim", test: "simulation", properties: []string{"at most t blocked"},
	},
}

package main

const (
	orderFile    = "internal/member/replica/order.go"
	restartFile  = "internal/member/restart/restart.go"
	proposeFile  = "internal/member/restart/propose.go"
	releaseFile  = "internal/member/restart/release.go"
	transferFile = "internal/member/transfer/transfer.go"
	wasteFile    = "internal/member/waste/waste.go"
)

// recoveryFaults let one liar, or one more failure, wedge or mislead a cluster.
var recoveryFaults = []fault{
	{
		name: "latch-kept", what: "a member stays latched although the cluster has gone on",
		edits: []edit{{releaseFile, "if m.overtaken(v, &latch.Restart) {", "if false {"}},
		pkg:   "logsim", test: "restarts", properties: []string{"progress"},
	},
	{
		name: "latch-kept-under-waiver", what: "a waiver does not free a member from a latch that nobody has signed",
		edits: []edit{{releaseFile, "if dead && known {", "if dead && known && false {"}},
		pkg:   "logsim", test: "restarts", properties: []string{"progress"},
	},
	{
		name: "waived-votes-count", what: "a waived liar keeps the others voting, by staying a round ahead",
		edits: []edit{
			{restartFile, "case waiver == nil && !v.Quiet:", "case !v.Quiet:"},
			{restartFile, " && (m.Waiver(v) == nil || !m.inBlackout(v))", ""},
		},
		pkg: "logsim", test: "restarts", properties: []string{"progress"},
	},
	{
		name: "waived-lengths-count", what: "members must hold as much of a waived liar's stream as each other",
		edits: []edit{{restartFile, "(waiver == nil && !bytes.Equal(p.holdings", "(!bytes.Equal(p.holdings"}},
		pkg:   "logsim", test: "restarts", properties: []string{"progress"},
	},
	{
		name: "waiver-refused", what: "the command will not waive a member that still answers",
		edits: []edit{{"internal/cluster/admin/waiver.go", "if CanOrderWithout(status, absent) {", "if CanOrderWithout(status, absent) || len(StillRunning(status, absent)) > 0 {"}},
		pkg:   "logsim", test: "restarts", properties: []string{"progress"},
	},
	{
		name: "second-waiver-ignored", what: "a waiver replaces another only if it names more members",
		edits: []edit{{"internal/member/restart/waiver.go", "if sameWaiver(c, present) {", "if absent(c) <= absent(present) {"}},
		pkg:   "logsim", test: "blackouts", properties: []string{"progress"},
	},
	{
		name: "no-halt", what: "a member goes on deciding after it has latched a restart",
		edits: []edit{{restartFile, "return latch.Instance, true", "return latch.Instance, false"}},
		pkg:   "logsim", test: "restarts", properties: []string{"restart"},
	},
	{
		name: "unsigned-restart", what: "a restart record is obeyed whoever has signed it",
		edits: []edit{{"internal/member/membership/records.go", " || !current.Binds(s, verify)", ""}},
		pkg:   "logsim", test: "restarts", properties: []string{"restart"},
	},
	{
		name: "restart-any-instance", what: "a member signs a restart after another instance than its last",
		edits: []edit{{proposeFile, " || r.Instance != v.Decided", ""}},
		pkg:   "logsim", test: "restarts", properties: []string{"restart", "progress"},
	},
	{
		name: "restart-any-checkpoint", what: "a member signs a restart with another checkpoint than its own",
		edits: []edit{{proposeFile, " || r.Checkpoint != v.Log.Checkpoint()", ""}},
		pkg:   "logsim", test: "restarts", properties: []string{"restart"},
	},
	{
		name: "no-newcomer-halt", what: "a newcomer replays the log before it knows of the restarts in it",
		edits: []edit{{"internal/member/replica/restart.go", "atLimit || newcomer", "atLimit || (newcomer && false)"}},
		pkg:   "logsim", test: "restarts", properties: []string{"restart"},
	},
	{
		name: "transfer-gives-up", what: "a peer whose link has flapped is asked for chunks again only if it offers the same snapshot",
		edits: []edit{
			{transferFile, "m.chosen.cancel(peer)", "m.chosen.rest(peer, m.askAgain.Add(time.Hour))"},
			{transferFile, "!m.useful(o, v, behind)", "!m.useful(o, v, behind) || (m.chosen != nil && o.Manifest.Instance < m.chosen.Manifest.Instance)"},
			{transferFile, "if len(senders) == 0 || (d.progressed && stillOffered) {", "if d.progressed && stillOffered {"},
		},
		pkg: "logsim", test: "signatures", properties: []string{"progress"},
	},
	{
		name: "no-horizon", what: "a member gives its head as settled although it has signed a larger checkpoint",
		edits: []edit{{"internal/member/replica/finality.go", "return r.log.tree.Size(), ", "return 0, "}},
		pkg:   "logsim", test: "signatures", properties: []string{"fresh read"},
	},
	{
		name: "early-barrier", what: "a barrier passes without being ordered",
		edits: []edit{{"internal/member/replica/requests.go", "return r.barrier.Request(), nil", "r.out.Barrier = r.barrier.Request()\nreturn r.out.Barrier, nil"}},
		pkg:   "logsim", test: "signatures", properties: []string{"fresh read"},
	},
	{
		name: "no-waste-limit", what: "an overdrawn member's frames are stored all the same",
		edits: []edit{{"internal/member/replica/frames.go", " || (!held && r.refuses(f.Sender, f.Position))", ""}},
		pkg:   "logsim", test: "waste", properties: []string{"bounded waste"},
	},
	{
		name: "free-padding", what: "votes and motions do not count as waste",
		edits: []edit{{wasteFile, "acc.unordered, acc.cost, acc.control = append(", "f.cost, f.control = f.cost-f.control, 0\nacc.unordered, acc.cost, acc.control = append("}},
		pkg:   "logsim", test: "waste", properties: []string{"bounded waste"},
	},
	{
		name: "carry-in-debt", what: "a correct member carries a faulty writer's batches until the alarm names it",
		edits: []edit{{wasteFile, "return acc == nil || acc.debt <= a.limit/3", "return acc == nil || acc.debt >= 0"}},
		pkg:   "logsim", test: "waste", properties: []string{"no false accusation"},
	},
	{
		name: "trust-full-disk", what: "one peer's word that its disk is full makes a member refuse messages",
		edits: []edit{{"internal/member/replica/room.go", "(full > 0 && ", "(full > 0 || full > 0 && "}},
		pkg:   "logsim", test: "all", properties: []string{"progress"},
	},
}

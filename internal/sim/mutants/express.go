package main

const (
	runOpen   = "internal/member/express/open.go"
	runClosed = "internal/member/express/closed.go"
	runDetour = "internal/member/express/detour.go"
)

// A member that has delivered a block stops when the run ends without it.
var undone = []string{"kept block", "recovery", "MVC2", "AB4"}

// expressFaults are shortcuts through the rules of a run, and then breaches of their edges.
var expressFaults = []fault{
	{
		name: "have-before-sync", what: "a member signs a block before it is synced",
		edits: []edit{{runOpen, "r.had < r.durable.block", "r.had < r.written.block"}},
		pkg:   "logsim", test: "mishaps", properties: []string{"kept block"},
	},
	{
		name: "proof-from-fewer", what: "n-1 haves make a proof",
		edits: []edit{
			{runOpen, "slices.ContainsFunc(r.voices, lacks)", "len(slices.DeleteFunc(slices.Clone(r.voices), lacks)) < len(r.voices)-1"},
			{runOpen, "if i != m.self && !members", "if i != m.self && have != (chain.Signature{}) && !members"},
			{"internal/member/express/chain/proof.go", "if !members.Signed(", "if p.Haves[i] != (Signature{}) && !members.Signed("},
		},
		pkg: "logsim", test: "mishaps", properties: []string{"kept block"},
	},
	{
		name: "lock-before-sync", what: "a member locks a block before its proof is synced",
		edits: []edit{{runOpen, "min(r.durable.proof, ", "min(r.written.proof, "}},
		pkg:   "logsim", test: "mishaps", properties: undone,
	},
	{
		name: "lock-after-closing", what: "a member that has closed goes on proving and locking",
		edits: []edit{{runClosed, "m.countLocks()", `m.prove()
			if lock, ok := m.pointAt(r.durable.proof); ok && r.joined && lock.Number > r.voices[m.self].lock {
				r.voices[m.self].lock, e.Ack = lock.Number, &chain.Ack{Run: r.name, Lock: lock}
			}
			m.countLocks()`}},
		pkg: "logsim", test: "mishaps", properties: undone,
	},
	{
		name: "deliver-on-proof", what: "a member delivers a block as soon as it has synced the proof",
		edits: []edit{{runOpen, "least = min(least, v.lock)", "least, _ = r.voices[max(0, m.self)].lock, v"}},
		pkg:   "logsim", test: "attacks", properties: undone,
	},
	{
		name: "deliver-on-fewer", what: "a member delivers a block on n-1 locks",
		edits: []edit{{runOpen, "// The own lock is among them", `var locks []uint64
			for _, v := range r.voices {
				locks = append(locks, v.lock)
			}
			slices.Sort(locks)
			least = min(locks[min(1, len(locks)-1)], m.proof().Number)
			// The own lock is among them`}},
		pkg: "logsim", test: "attacks", properties: undone,
	},
	{
		name: "one-closing-too-few", what: "a cut with n-f-1 closings ends a run",
		edits: []edit{{runDetour, "closings >= consensus.Quorum(len(cut))", "closings >= max(1, consensus.Quorum(len(cut))-1)"}},
		pkg:   "logsim", test: "attacks", properties: undone,
	},
	{
		name: "endorse-before-opening", what: "a proposal that was read before a run opened is endorsed as if it had not",
		edits: []edit{{"atomicbcast/cut.go", "!m.untold && ", ""}},
		pkg:   "logsim", test: "express", properties: append([]string{"progress"}, undone...),
	},
	{
		name: "unchecked-closing", what: "a closing's proof is taken on trust",
		edits: []edit{{runDetour, "if c.Proof.Valid(m.epoch.Roster, m.run.name, m.cfg.Verify) {", "{"}},
		pkg:   "logsim", test: "attacks", properties: []string{"progress", "recovery"},
	},
	{
		name: "change-in-block", what: "a block may hold a change",
		edits: []edit{{"internal/member/express/chain/block.go", "if !MayHold(b) {", "if false && !MayHold(b) {"}},
		pkg:   "logsim", test: "attacks", properties: []string{"kept block"},
	},
	{
		name: "closing-from-any-folder", what: "a folder that did not make the ready closes the run",
		edits: []edit{{runDetour, "case m.ownFolder():", "case true:"}},
		pkg:   "logsim", test: "mishaps", properties: undone,
	},
	{
		name: "settled-despite-lock", what: "after a start, a member tells readers that the log ends below its lock",
		edits: []edit{{"internal/member/replica/open.go", "r.finality.owed = max(r.finality.owed, r.express.Owed())", ""}},
		pkg:   "logsim", test: "mishaps", properties: []string{"durability", "fresh read"},
	},
	{
		name: "proof-lost-in-snapshot", what: "a start from a snapshot forgets the highest proof",
		edits: []edit{{"internal/member/store/inventory.go", "log.Latest(),", "wal.Latest{Checkpoint: log.Latest().Checkpoint},"}},
		pkg:   "logsim", test: "mishaps", properties: []string{"kept block", "progress", "durability"},
	},
	{
		name: "restart-below-proof", what: "a restart ends a run at the last delivered block, whatever is proved",
		edits: []edit{{runClosed, "s := Standing{", "end = m.history.head\ns := Standing{"}, {runClosed, "if r.durable.proof > 0 {", "if false {"}},
		pkg:   "logsim", test: "outages", properties: []string{"restart", "kept block", "progress"},
	},
	{
		name: "abstainers-not-missed", what: "a gap and an abstention, which leave too few to close a run, make no blackout",
		edits: []edit{{"internal/member/replica/restart.go", "v.Abstaining = run.Abstaining", ""}},
		pkg:   "logsim", test: "mishaps", properties: []string{"progress"},
	},
	{
		name: "deliver-before-restart", what: "in a blackout, a member delivers up to its highest proof before the restart is signed",
		edits: []edit{{runClosed, "r.store(now, e)", `if v.Hindrance == Blackout && m.proof().Number > m.final() {
				m.memo.final, m.memo.changed = m.proof().Number, true
			}
			r.store(now, e)`}},
		pkg: "logsim", test: "outages", properties: undone,
	},
}

package main

const divergenceFile = "internal/member/divergence/divergence.go"

// divergenceFaults break the comparison of members' states, or the mending of one.
var divergenceFaults = []fault{
	{
		name: "f-dissenters", what: "f members can make another doubt its state",
		edits: []edit{{divergenceFile, "None && dissenters >= needed", "None && dissenters >= max(1, needed-1)"}},
		pkg:   "logsim", test: "manifests", properties: []string{"no false finding"},
	},
	{
		name: "f-rivals", what: "f signatures on another snapshot make a member believe that it has diverged",
		edits: []edit{{divergenceFile, "len(signers) < r.Vouchers()", "len(signers) < r.Vouchers()-1"}},
		pkg:   "logsim", test: "manifests", properties: []string{"no false finding"},
	},
	{
		name: "trust-rivals", what: "the signatures on another snapshot are counted and not checked",
		edits: []edit{{divergenceFile, "r.Signed(member, statement, o.signatures[member], m.cfg.Verify)", "len(statement) > 0"}},
		pkg:   "logsim", test: "manifests", properties: []string{"no false finding"},
	},
	{
		name: "hasty-split", what: "one member that is outvoted calls the application not deterministic",
		edits: []edit{{divergenceFile, "1+v.Peers.Count(m.saysOutvoted) >= needed", "true"}},
		pkg:   "logsim", test: "applications", properties: []string{"no false finding"},
	},
	{
		name: "blind-to-drift", what: "a member compares only snapshots of instances after which it took one too",
		edits: []edit{{divergenceFile, "\tif !known {\n\t\treturn unknown", "\tif !known || m.own[i].instance != s.GetSubject() {\n\t\treturn unknown"}},
		pkg:   "logsim", test: "applications", properties: []string{"divergence", "progress"},
	},
	{
		name: "vouch-when-diverged", what: "a member that has diverged goes on signing its snapshots",
		edits: []edit{{"internal/member/vouching/vouching.go", "!m.abstains && signers.Seats(", "signers.Seats("}},
		pkg:   "logsim", test: "applications", properties: []string{"divergence"},
	},
	{
		name: "mend-in-name-only", what: "a member that is to go back to an agreed snapshot keeps its later ones",
		edits: []edit{{"internal/member/store/graft.go", "s.endWrites(s.catalog.dropAfter(instance))", "s.endWrites(nil)"}},
		pkg:   "logsim", test: "applications", properties: []string{"equal snapshots", "equal results"},
	},
}

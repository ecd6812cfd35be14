package main

// featureFaults are mistakes in switching a feature on.
var featureFaults = []fault{
	{
		name: "support-of-vouchers", what: "a feature is switched on with the support of f+1 members",
		edits: []edit{{"internal/cluster/roster/support.go", "for _, m := range r.Members {",
			"if r.Vouches(statement, c.Support, verify) {\nreturn nil\n}\nfor _, m := range r.Members {"}},
		pkg: "logsim", test: "features", properties: []string{"equal results", "recovery"},
	},
	{
		name: "support-for-anything", what: "a member's support for one feature passes for another",
		edits: []edit{{"internal/cluster/roster/support.go", "c.Features.Encode(&w)", ""}},
		pkg:   "logsim", test: "features", properties: []string{"equal results", "recovery"},
	},
	{
		name: "support-before-sync", what: "a member signs its support without storing the promise",
		edits: []edit{{"internal/member/replica/features.go", "r.saveRecords()", ""}},
		pkg:   "logsim", test: "features", properties: []string{"features"},
	},
	{
		name: "features-not-restored", what: "an application that restores a snapshot is not told what is on",
		edits: []edit{{"internal/member/replica/snapshots.go", "core, adoptFeatures(r.cfg, r.epochs.Features())", "core, nil"}},
		pkg:   "logsim", test: "features", properties: []string{"equal results", "equal snapshots"},
	},
}

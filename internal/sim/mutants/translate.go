package main

const (
	translations = "translatesim"
	votesFile    = "translate/coan/votes.go"
	filterFile   = "translate/coan/filter.go"
	orderingFile = "translate/oarcast/oarcast.go"
)

var translateFaults = []fault{
	{
		name: "arcast-one-echo", what: "ARcast delivers on the first echo",
		edits: []edit{{"translate/oarcast/echoes.go", "e.held[i].by.count() > faults", "e.held[i].by.count() > 0"}},
		pkg:   translations, test: "^arcast", properties: []string{"bc-Relay"},
	},
	{
		name: "arcast-no-signature", what: "ARcast believes an echo without checking its signature",
		edits: []edit{{"translate/oarcast/echoes.go", "if !verify() {", "if false {"}},
		pkg:   translations, test: "^arcast", properties: []string{"bc-Authenticity", "no false blame"},
	},
	{
		name: "oarcast-small-quorum", what: "OARcast delivers on 2t orders",
		edits: []edit{{orderingFile, "count > (g.Members+g.Faults)/2", "count >= (g.Members+g.Faults)/2"}},
		pkg:   translations, test: "oarcast", properties: []string{"bc-Ordering"},
	},
	{
		name: "oarcast-no-conviction", what: "OARcast holds two orders of a liar, and forgets that others may have counted a third",
		edits: []edit{{orderingFile, " || o.orders[i].convicted(g.Faults)", ""}},
		pkg:   translations, test: "oarcast", properties: []string{"bc-Relay"},
	},
	{
		name: "window-holds-back", what: "notes beyond a member's window are never sent",
		edits: []edit{{"internal/family/slots/stream.go", "if before >= st.last() {", "if true {"}},
		pkg:   translations, test: "oarcast", properties: []string{"bc-Persistence", "bc-Relay"},
	},
	{
		name: "any-input", what: "the translation lets a liar give its actor any input",
		edits: []edit{{"translate/oarcast/replica.go", "return m.system.Valid(member, e.input)", "return true"}},
		pkg:   translations, test: "vr", properties: []string{"validity"},
	},
	{
		name: "vr-stale-log", what: "a new primary starts from the first log that it hears of",
		edits: []edit{{"translate/oarcast/vr/view.go", "if m.number > c.best.number || ", "if c.reports == 0 || false && "}},
		pkg:   translations, test: "vr", properties: []string{"agreement", "no panic"},
	},
	{
		name: "filter-any-support", what: "Coan's filter passes a state that rests on too few members",
		edits: []edit{{filterFile, "uint64(s)) == f.group.Members-f.group.Faults", "uint64(s)) <= f.group.Members-f.group.Faults"}},
		pkg:   translations, test: "approx", properties: []string{"filter"},
	},
	{
		name: "filter-any-input", what: "Coan's filter passes NaN and infinite inputs",
		edits: []edit{{filterFile, "r.refused = !ok", "ok = true"}},
		pkg:   translations, test: "approx", properties: []string{"validity"},
	},
	{
		name: "two-step-small-quorum", what: "the two-step broadcast delivers on n-2t votes",
		edits: []edit{{votesFile, "case count >= n-t:", "case count >= n-2*t:"}},
		pkg:   translations, test: "broadcast", properties: []string{"bc-Ordering", "bc-Relay"},
	},
	{
		name: "three-step-no-amplifying", what: "the three-step broadcast does not join those who are ready",
		edits: []edit{{votesFile, "case count >= n-2*t:", "case count >= n-2*t && level < ready:"}},
		pkg:   translations, test: "broadcast", properties: []string{"bc-Relay"},
	},
	{
		name: "two-step-late", what: "the two-step broadcast never delivers on the first votes",
		edits: []edit{{votesFile, "case count >= n-t:", "case count >= n-t && level > 1:"}},
		pkg:   translations, test: "approx", properties: []string{"running time"},
	},
}

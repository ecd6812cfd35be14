package main

const doubtFile = "internal/member/doubt/doubt.go"

// folderFaults let members act on a data folder that is new or old.
var folderFaults = []fault{
	{
		name: "restart-in-doubt", what: "a member signs a restart on a folder that it doubts",
		edits: []edit{{"internal/member/replica/restart.go", "!r.doubt.Trusted()", "false"}},
		pkg:   "logsim", test: "folders", properties: []string{"wrong folder"},
	},
	{
		name: "any-gap-explained", what: "a power cut is taken to explain any gap",
		edits: []edit{{doubtFile, "return counter == from || counter == from|jump", "return counter >= from"}},
		pkg:   "logsim", test: "folders", properties: []string{"wrong folder", "fresh read"},
	},
	{
		name: "no-gap-explained", what: "a member doubts its real folder after a power cut",
		edits: []edit{{doubtFile, "return counter == from || counter == from|jump", "return counter == from"}},
		pkg:   "logsim", test: "blackouts", properties: []string{"progress"},
	},
	{
		name: "doubt-ends-adrift", what: "a liar's word ends a doubt, although the member lacks frames that it has signed",
		edits: []edit{{doubtFile, "if !v.AtEnd {", "if false {"}},
		pkg:   "logsim", test: "folders", properties: []string{"wrong folder", "fresh read"},
	},
	{
		name: "draft-at-once", what: "a member signs on a copy before the others can tell it that theirs are old",
		edits: []edit{{doubtFile, "{ return m.backed }", "{ return true }"}},
		pkg:   "logsim", test: "blackouts", properties: []string{"wrong folder"},
	},
}

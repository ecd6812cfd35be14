package main

// memberFaults show only in a whole member.
var memberFaults = []fault{
	{
		name: "sign-before-sync", what: "a frame is certified and sent before it is durable",
		edits: []edit{{"internal/member/signing/signing.go", "case Syncing:", "case Syncing:\nm.busy, e.Sign = true, &Request{After: m.draft.After, Digest: m.draft.Digest}"}},
		pkg:   "logsim", test: "all", properties: []string{"progress", "no false accusation"},
	},
	{
		name: "checkpoint-before-sync", what: "a checkpoint is signed and sent before its entries are durable",
		edits: []edit{{"internal/member/cosign/cosign.go", "c.instance <= durable && ", ""}},
		pkg:   "logsim", test: "all", properties: []string{"durability"},
	},
	{
		name: "final-without-journals", what: "a vote stands in for a sync where a blackout can abandon its instance",
		edits: []edit{{orderFile, "final && r.finality.backs(d)", "r.finality.backs(d)"}},
		pkg:   "logsim", test: "all", properties: []string{"durability"},
	},
	{
		name: "forgotten-vote", what: "a member that may have signed a checkpoint before a crash does not know it",
		edits: []edit{{"internal/member/replica/finality.go", "f.owed = open", "_ = open"}},
		pkg:   "logsim", test: "all", properties: []string{"durability"},
	},
	{
		name: "agree-before-sync", what: "an operator is told a decision before it is durable",
		edits: []edit{{"internal/member/replica/requests.go", "undurable{core.Decided(), ", "undurable{0, "}},
		pkg:   "logsim", test: "all", properties: []string{"durability"},
	},
	{
		name: "small-quorum-in-log", what: "a cut is decided with one vote too few",
		edits: []edit{oneVoteTooFew},
		pkg:   "logsim", test: "all", properties: []string{"MVC2", "AB4"},
	},
	{
		name: "no-dedupe", what: "a repeated batch is ordered again",
		edits: []edit{{"atomicbcast/sessions.go", "known && h.Sequence == s.next", "known && h.Sequence <= s.next"}},
		pkg:   "logsim", test: "all", properties: []string{"exactly once"},
	},
	{
		name: "out-of-turn", what: "a batch is ordered before its predecessor",
		edits: []edit{{"atomicbcast/sessions.go", "known && h.Sequence == s.next", "known && h.Sequence >= s.next"}},
		pkg:   "logsim", test: "all", properties: []string{"client order"},
	},
	{
		name: "trust-batches", what: "a batch is ordered without its client's signature",
		edits: []edit{{"atomicbcast/cut.go", "d.authentic && ", ""}},
		pkg:   "logsim", test: "all", properties: []string{"RB3"},
	},
	{
		name: "void-votes-count", what: "a vote counts though the cut before its instance covers its frame",
		edits: []edit{
			{"atomicbcast/stream.go", "type stream struct {", "type stream struct {\ncovered []frame"},
			{"atomicbcast/cut.go", "s.frames = slices.Delete(", "s.covered = append(s.covered, s.frames[:covered]...)\ns.frames = slices.Delete("},
			{"atomicbcast/cut.go", "for _, f := range s.frames {", "for _, f := range slices.Concat(s.covered, s.frames) {"},
		},
		pkg: "logsim", test: "all", properties: []string{"durability", "progress", "RB2", "MVC2"},
	},
	{
		name: "forget-last-vote", what: "a member that starts from a snapshot forgets each stream's last vote",
		edits: []edit{{"atomicbcast/snapshot.go", "m.streams[i].cut = state", "state.said = voteID{}\nm.streams[i].cut = state"}},
		pkg:   "logsim", test: "all", properties: []string{"equal snapshots", "no false finding", "AB4", "MVC2"},
	},
	{
		name: "no-instance-window", what: "a stream is read however many instances ahead it votes",
		edits: []edit{{"atomicbcast/stream.go", "said.instance > m.instance+limit.WindowInstances || ", "false && said.instance > m.instance+limit.WindowInstances || "}},
		pkg:   "logsim", test: "all", properties: []string{"bounded memory"},
	},
	{
		name: "no-round-window", what: "a stream is read however many rounds ahead it votes in the next instance",
		edits: []edit{{"atomicbcast/stream.go", "said.instance >= m.instance && ", "said.instance == m.instance && "}},
		pkg:   "logsim", test: "all", properties: []string{"bounded memory"},
	},
	{
		name: "no-name-window", what: "a member may open names without bound",
		edits: []edit{{"atomicbcast/agreement.go", " || open > limit.OpenAgreements", ""}},
		pkg:   "logsim", test: "all", properties: []string{"bounded memory"},
	},
	{
		name: "vote-behind-own-stream", what: "a member with an old folder votes in an instance that its own stream has passed",
		edits: []edit{{"atomicbcast/author.go", "m.self.read().said.instance > m.instance", "false"}},
		pkg:   "logsim", test: "benign", properties: []string{"no false accusation"},
	},
	{
		name: "silent-own-damage", what: "a member whose only copy of an own frame is damaged never asks for a new stream",
		edits: []edit{{"internal/member/signing/reconcile.go", "(m.searched || unread)", "m.searched"}},
		pkg:   "logsim", test: "benign", properties: []string{"progress"},
	},
	{
		name: "f-signers", what: "a checkpoint needs only f signatures",
		edits: []edit{{"internal/format/ledger/committee.go", "if len(signers) < c.Threshold() {", "if len(signers) < c.Threshold()-1 {"}},
		pkg:   "logsim", test: "all", properties: []string{"receipt", "recovery"},
	},
	{
		name: "trust-chunks", what: "a chunk is not compared with its manifest",
		edits: []edit{{"internal/member/store/transfer.go", "|| sha256.Sum256(data) != t.manifest.Chunks[i]", "|| sha256.Size == 0"}},
		pkg:   "logsim", test: "all", properties: []string{"recovery", "equal results"},
	},
	{
		name: "f-vouchers", what: "a snapshot needs only f vouchers",
		edits: []edit{{"internal/cluster/roster/signatures.go", "good >= r.Vouchers()", "good >= r.Vouchers()-1"}},
		pkg:   "logsim", test: "all", properties: []string{"equal snapshots", "equal results", "progress"},
	},
}

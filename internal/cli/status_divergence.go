package cli

import (
	"slices"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/member/divergence"
)

// notDeterministic takes the word of f+1 members, so that no liar can blame the application.
func notDeterministic(s client.Status) bool {
	split := 0
	for _, m := range s.Members {
		if m.Finding == divergence.Split.String() {
			split++
		}
	}
	return split >= s.Needed
}

// divergence is the note on a member whose state differs, unless its reason says the same.
func (r statusReport) divergence(m memberReport) string {
	switch {
	case m.FindingDetail == "" && slices.Contains(r.Diverged, m.Member):
		return "the others have signed another state, and it has not noticed: start it with this release, which says what to do"
	case m.FindingDetail == m.Reason:
		return ""
	}
	return m.FindingDetail
}

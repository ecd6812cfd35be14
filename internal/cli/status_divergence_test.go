package cli

import (
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/client"
)

func TestStatusBlamesAStateOnlyOnEnoughWord(t *testing.T) {
	type account struct {
		finding   string
		differing []int
	}
	for name, c := range map[string]struct {
		accounts         [3]account
		diverged         []int
		notDeterministic bool
	}{
		"a liar accuses the others":     {accounts: [3]account{2: {differing: []int{1, 2}}}},
		"a liar blames the application": {accounts: [3]account{2: {finding: "split"}}},
		"a member owns up":              {accounts: [3]account{2: {finding: "diverged"}}, diverged: []int{3}},
		"a released member is outvoted": {accounts: [3]account{{differing: []int{3}}, {differing: []int{3}}}, diverged: []int{3}},
		"all differ, and one is of the first release": {
			accounts: [3]account{{"split", []int{2, 3}}, {"split", []int{1, 3}}}, notDeterministic: true,
		},
	} {
		s := client.Status{Needed: 2}
		for i, a := range c.accounts {
			s.Members = append(s.Members, client.MemberStatus{
				Member: i + 1, Reachable: true, State: client.StateOrdering, Linked: []int{1, 2, 3}, Finding: a.finding, Differing: a.differing,
			})
		}
		r := newStatusReport(s)
		if !slices.Equal(r.Diverged, c.diverged) || r.NotDeterministic != c.notDeterministic || r.Spare != 1-len(c.diverged) {
			t.Errorf("%s: diverged %v, not deterministic %v, spare %d", name, r.Diverged, r.NotDeterministic, r.Spare)
		}
	}
}

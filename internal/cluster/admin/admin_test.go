package admin

import (
	"bytes"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
)

// cast makes a roster and its status from a letter for each member: o is ordering,
// d down, c catching up, and x ordering but convicted.
func cast(states string) (*roster.Roster, client.Status) {
	r := &roster.Roster{Highest: len(states)}
	var s client.Status
	for i, state := range states {
		r.Members = append(r.Members, roster.Member{Number: i + 1, Key: roster.Key{byte(i + 1)}, WormholeIdentity: []byte{byte(i)}})
		m := client.MemberStatus{Member: i + 1, Reachable: state != 'd', Convicted: []int{strings.IndexByte(states, 'x') + 1}}
		if state == 'o' || state == 'x' {
			m.State, m.Linked = client.StateOrdering, []int{1, 2, 3, 4, 5}
		}
		s.Members = append(s.Members, m)
	}
	s.Needed = r.Vouchers()
	return r, s
}

func TestCheckQuorum(t *testing.T) {
	const always, withPause, never = 2, 1, 0
	for _, c := range []struct {
		states string
		op     roster.Op
		member int
		want   int
	}{
		{"o", roster.Add, 2, withPause},
		{"oo", roster.Add, 3, always},
		{"oo", roster.Replace, 2, withPause},
		{"oo", roster.Remove, 2, always},
		{"ooo", roster.Add, 4, always},
		{"ood", roster.Add, 4, withPause},
		{"ooc", roster.Add, 4, withPause},
		{"oox", roster.Add, 4, withPause},
		{"ood", roster.Remove, 3, always},
		{"ood", roster.Remove, 1, never},
		{"oox", roster.Remove, 1, never},
		{"oox", roster.Replace, 3, always},
		{"ood", roster.Replace, 1, withPause},
		{"ood", roster.SetKeys, 0, always},
		{"odd", roster.Remove, 3, never},
		{"oood", roster.Add, 5, always},
		{"ooodd", roster.Remove, 1, never},
		{"ooodd", roster.Remove, 5, always},
	} {
		r, status := cast(c.states)
		change := &roster.Change{Op: c.op, Member: roster.Member{Number: c.member, Addresses: []string{"host:1"}}}
		next, err := r.Apply(change)
		if err != nil {
			t.Fatal(err)
		}
		for pause, want := range map[bool]bool{false: c.want == always, true: c.want != never} {
			if err := CheckQuorum(status, change, next, pause); (err == nil) != want {
				t.Errorf("%s, %s, pause %v: got %v", c.states, action(change), pause, err)
			}
		}
	}
}

func FuzzProposal(f *testing.F) {
	id, change := [32]byte{1}, &roster.Change{Op: roster.Remove, Member: roster.Member{Number: 2}}
	change.Approve(id, cluster.NewKey())
	good := string(EncodeProposal(id, change))
	if c, err := parseProposal(id, good); err != nil || !bytes.Equal(c.Bytes(), change.Bytes()) {
		f.Fatalf("got %+v, %v", c, err)
	}
	f.Add(good)
	change.Member.Number++
	for text, want := range map[string]string{
		string(EncodeProposal(id, change)):          "altered",
		string(EncodeProposal([32]byte{2}, change)): "another cluster",
		good + good: "not a proposal",
		"{}":        "not a proposal",
		strings.Replace(good, ": 1,", `: 2, "more": 0,`, 1): "version 2",
	} {
		if _, err := parseProposal(id, text); err == nil || !strings.Contains(err.Error(), want) {
			f.Errorf("got %v, want %q", err, want)
		}
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if c, err := parseProposal(id, text); err == nil && Summary(c.Bytes()) == Summary(nil) {
			t.Error("a proposal holds a malformed change")
		}
	})
}

func TestRejoinNamesTheObstacleBeforeAGapIsReported(t *testing.T) {
	const remedy = "put back the newest data folder"
	status := client.Status{Needed: 2}
	for number, linked := range [][]int{{2, 3}, {1, 3}, {1, 2}} {
		status.Members = append(status.Members, client.MemberStatus{
			Member: number + 1, Reachable: true, Doubted: true, State: "waiting for its disk", Reason: remedy, Linked: linked,
		})
	}
	if _, err := Rejoin(status, 2); err == nil || !strings.Contains(err.Error(), remedy) {
		t.Errorf("got %v", err)
	}
}

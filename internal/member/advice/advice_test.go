package advice_test

import (
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/member/advice"
)

// clusterOf reads one letter for each member: . is well, a absent, g has a gap, d doubts
// its folder, and c is convicted.
func clusterOf(members string) advice.Cluster {
	c := advice.Cluster{Admins: true}
	for i, letter := range members {
		c.Members = append(c.Members, advice.Member{
			Number: i + 1, Absent: letter == 'a', Gap: letter == 'g' || letter == 'd', Doubted: letter == 'd', Convicted: letter == 'c',
		})
	}
	return c
}

func TestRemedy(t *testing.T) {
	const otherwise = "; if that can never be done, "
	for members, want := range map[string]string{
		".ga":   "start member 3" + otherwise + "run `pawl member restart 3`",
		"..gaa": "start 1 of members 4, 5" + otherwise + "run `pawl member restart 4 5`",
		"gggaa": "start members 4, 5" + otherwise + "run `pawl member restart 4 5`",
		"gdg":   "put back the newest data folder of member 2" + otherwise + "run `pawl member restart 2`",
		"dd.":   "put back the newest data folder of members 1, 2" + otherwise + advice.Restore,
		".da":   "put back the newest data folder of member 2, or start member 3" + otherwise + advice.Restore,
		"gda":   "put back the newest data folder of member 2, and start member 3" + otherwise + advice.Restore,
		".gc":   "run `pawl member restart 3`",
		"ga":    "start member 2" + otherwise + advice.Restore,
		"gg":    "it goes ahead by itself",
	} {
		if got := clusterOf(members).Remedy(); got != want {
			t.Errorf("%s:\n got %s\nwant %s", members, got, want)
		}
	}
}

func TestNoAdminsNoCommandOfTheirs(t *testing.T) {
	for _, members := range []string{".ga", "ggg", "..d"} {
		c := clusterOf(members)
		c.Admins = false
		if text := c.Remedy() + c.Rejoin(3, false); strings.Contains(text, "pawl member") {
			t.Errorf("%s: %s", members, text)
		}
	}
}

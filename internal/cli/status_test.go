package cli

import (
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/client"
)

func TestStatusNamesWhoLagsAndWhoLies(t *testing.T) {
	member := func(number int, size uint64, convicted ...int) client.MemberStatus {
		return client.MemberStatus{
			Member: number, Reachable: true, State: client.StateOrdering, Size: size,
			Linked: []int{1, 2, 3, 4, 5}, Convicted: convicted, Wormhole: "tpm", Attested: true,
		}
	}
	s := client.Status{Needed: 3, Members: []client.MemberStatus{
		member(1, 100, 5), member(2, 100, 5), member(3, 100, 5), member(4, 60), member(5, 1e9, 1),
	}}
	s.Members[0].Suspected = []int{4}
	s.Members[3].State, s.Members[3].Attested, s.Members[3].Linked = "catching up", false, []int{1, 2, 5}
	var got strings.Builder
	if err := newStatusReport(s).writeText(&got); err != nil {
		t.Fatal(err)
	}
	// Member 5's claims neither convict member 1 nor make the others lag.
	const want = `The cluster can order, but cannot take another failure.

MEMBER  STATE        ENTRIES     LAG  WORMHOLE         NOTES
1       ordering     100         0    tpm, attested    convicted by 5
2       ordering     100         0    tpm, attested    -
3       ordering     100         0    tpm, attested    -
4       catching up  60          40   tpm, unattested  suspected by 1; no link to 3
5       convicted    1000000000  0    tpm, attested    convicted by 1, 2, 3
`
	if got.String() != want {
		t.Errorf("got\n%s\nwant\n%s", &got, want)
	}
}

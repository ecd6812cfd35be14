package admin

import (
	"crypto/ed25519"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/wormhole"
)

var adminKey, strangerKey = cluster.NewKey(), cluster.NewKey()

// blackout is three members, of which the first has a gap and the third is down.
func blackout() (roster.Chain, client.Status) {
	r, status := cast("cod")
	r.Admins = roster.Admins{Keys: []roster.Key{roster.Key(cluster.PublicKey(adminKey))}, Threshold: 1}
	status.Members[0].Gap = &wormhole.Mark{ID: 7}
	return roster.NewChain(r), status
}

func signedWaiver(key ed25519.PrivateKey, epoch uint64, serial, absent int) *roster.Change {
	c := roster.NewWaiver(epoch, serial, []int{absent})
	c.Approve([32]byte{}, key)
	return c
}

// lies returns accounts that member 3 could give of itself.
func lies() []client.MemberStatus {
	return []client.MemberStatus{
		{Member: 3},
		{Member: 3, Reachable: true, State: client.StateOrdering, Linked: []int{1, 2}},
		{Member: 3, Reachable: true, State: client.StateOrdering, Convicted: []int{1, 2}},
		{Member: 3, Reachable: true, Epoch: 99, Size: 99, Halted: true, Gap: &wormhole.Mark{ID: 1}},
		{Member: 3, Reachable: true, Waiver: signedWaiver(adminKey, 0, 50, 1).Bytes()},
	}
}

func TestWaiverGoesByTheRemainingMembersAlone(t *testing.T) {
	type members = []client.MemberStatus
	for name, c := range map[string]struct {
		edit    func(m members)
		epoch   uint64
		serial  int
		refusal string
	}{
		"a gap":            {edit: func(members) {}, serial: 1},
		"halted":           {edit: func(m members) { m[0].Gap, m[0].Halted = nil, true }, serial: 1},
		"no gap":           {edit: func(m members) { m[0].Gap = nil }, refusal: "no member reports a gap"},
		"ordering":         {edit: func(m members) { m[0].State, m[0].Linked = client.StateOrdering, []int{2} }, refusal: "needs no restart"},
		"one more is down": {edit: func(m members) { m[1] = client.MemberStatus{Member: 2} }, refusal: "member 2 does not answer"},
		"catching up":      {edit: func(m members) { m[1].Epoch = 1 }, refusal: "different epochs"},
		"halted ahead":     {edit: func(m members) { m[1].Epoch, m[1].Halted = 1, true }, refusal: "different epochs"},
		"halted behind":    {edit: func(m members) { m[0].Epoch, m[1].Epoch, m[1].Halted = 5, 3, true }, epoch: 3, serial: 1},
		"earlier waivers": {edit: func(m members) {
			m[0].Waiver, m[1].Waiver = signedWaiver(adminKey, 0, 4, 2).Bytes(), signedWaiver(adminKey, 0, 2, 3).Bytes()
		}, serial: 5},
		"a forged waiver":   {edit: func(m members) { m[1].Waiver = signedWaiver(strangerKey, 0, 4, 1).Bytes() }, serial: 1},
		"another epoch's":   {edit: func(m members) { m[1].Waiver = signedWaiver(adminKey, 1, 4, 1).Bytes() }, serial: 1},
		"a waiver of noise": {edit: func(m members) { m[1].Waiver = []byte("noise") }, serial: 1},
	} {
		for _, lie := range lies() {
			chain, status := blackout()
			c.edit(status.Members)
			status.Members[2] = lie
			got, err := Waiver(chain, status, []int{3})
			if c.refusal != "" {
				if err == nil || !strings.Contains(err.Error(), c.refusal) {
					t.Errorf("%s, beside %+v: got %v, want %q", name, lie, err, c.refusal)
				}
			} else if err != nil || got.Epoch != c.epoch || got.Serial() != c.serial {
				t.Errorf("%s, beside %+v: got %+v, %v", name, lie, got, err)
			}
		}
	}
}

func TestOutdatedWaiverMustBeMadeAgain(t *testing.T) {
	held := signedWaiver(adminKey, 0, 2, 3)
	for name, c := range map[string]struct {
		held, waiver *roster.Change
		outdated     bool
	}{
		"the first release's":   {nil, signedWaiver(adminKey, 0, 0, 3), false},
		"the one that is held":  {held, held, false},
		"a higher serial":       {held, signedWaiver(adminKey, 0, 3, 3), false},
		"a lower serial":        {held, signedWaiver(adminKey, 0, 1, 3), true},
		"another of its serial": {signedWaiver(adminKey, 0, 2, 2), held, true},
		"another epoch":         {nil, signedWaiver(adminKey, 1, 1, 3), true},
	} {
		chain, status := blackout()
		if c.held != nil {
			status.Members[0].Waiver = c.held.Bytes()
		}
		err := CheckWaiver(chain, status, c.waiver)
		if (err != nil) != c.outdated || (err != nil && !strings.Contains(err.Error(), "make it again")) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestLiarCannotBlockItsOwnRemoval(t *testing.T) {
	for _, op := range []roster.Op{roster.Remove, roster.Replace} {
		for _, lie := range lies() {
			r, status := cast("ooo")
			status.Members[2] = lie
			change := &roster.Change{Op: op, Member: roster.Member{Number: 3, Addresses: []string{"host:1"}}}
			next, err := r.Apply(change)
			if err == nil {
				err = CheckQuorum(status, change, next, false)
			}
			if err != nil {
				t.Errorf("%s, beside %+v: %v", action(change), lie, err)
			}
		}
	}
}

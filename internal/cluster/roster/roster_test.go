package roster_test

import (
	"bytes"
	"crypto/ed25519"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Keys 1 to 99 are members', 101 to 103 admins', and 200 is a writer's.
func private(n int) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(n)}, ed25519.SeedSize))
}

func public(n int) roster.Key { return roster.Key(private(n)[ed25519.SeedSize:]) }

func host(number, n int) roster.Member {
	return roster.Member{
		Number: number, Key: public(n), WormholeKind: "tpm", WormholeIdentity: []byte{byte(n)},
		Endorsement: [32]byte{byte(n)}, Addresses: []string{"host:1"}, Attested: true,
	}
}

func first(members int) *roster.Roster {
	r := &roster.Roster{
		Cluster: [32]byte{0xcc}, Highest: members, Writers: roster.NewAccess(false, []roster.Key{public(200)}),
		Admins: roster.NewAdmins([]roster.Key{public(101), public(102), public(103)}, 2),
	}
	for n := 1; n <= members; n++ {
		r.Members = append(r.Members, host(n, n))
	}
	return r
}

func approved(c roster.Change, admins ...int) *roster.Change {
	for _, n := range admins {
		c.Approve(first(1).Cluster, private(n))
	}
	return &c
}

func signed(statement []byte, members ...int) roster.Signatures {
	s := roster.Signatures{}
	for _, n := range members {
		s[n] = ed25519.Sign(private(n), statement)
	}
	return s
}

func apply(t testing.TB, r *roster.Roster, c roster.Change) *roster.Roster {
	t.Helper()
	next, err := r.Apply(&c)
	if err != nil {
		t.Fatal(err)
	}
	next.From = r.From + 10
	return next
}

func wantError(t *testing.T, name string, err error, phrase string) {
	t.Helper()
	if (err == nil) != (phrase == "") || err != nil && !strings.Contains(err.Error(), phrase) {
		t.Errorf("%s: got %v, want %q", name, err, phrase)
	}
}

func TestApply(t *testing.T) {
	start := first(3)
	r := apply(t, start, roster.Change{Op: roster.Add, Member: host(4, 4)})
	r = apply(t, r, roster.Change{Op: roster.Remove, Member: roster.Member{Number: 4}})
	_, err := r.Apply(&roster.Change{Op: roster.Add, Member: host(4, 5)})
	wantError(t, "a number used before", err, "which is 5")
	sameTPM := host(1, 9)
	sameTPM.Endorsement = host(1, 1).Endorsement
	r = apply(t, r, roster.Change{Op: roster.Replace, Member: sameTPM})
	r = apply(t, r, roster.Change{Op: roster.SetKeys, Readers: &roster.Access{All: true}})

	want := first(3)
	want.Version, want.From, want.Highest, want.Members[0], want.Readers = 4, 40, 4, sameTPM, &roster.Access{All: true}
	if !reflect.DeepEqual(r, want) {
		t.Errorf("got %+v, want %+v", r, want)
	}
	if !reflect.DeepEqual(start, first(3)) {
		t.Error("the first roster was changed in place")
	}
}

func TestApplyRefuses(t *testing.T) {
	add := func(edit func(*roster.Member)) roster.Change {
		m := host(4, 4)
		edit(&m)
		return roster.Change{Op: roster.Add, Member: m}
	}
	for _, c := range []struct {
		members int
		change  roster.Change
		want    string
	}{
		{3, add(func(m *roster.Member) { m.Number = 5 }), "next unused number"},
		{3, add(func(m *roster.Member) { m.Key = public(2) }), "member 2 has that node key"},
		{3, add(func(m *roster.Member) { m.WormholeIdentity = []byte{3} }), "member 3 has that node key or wormhole"},
		{3, add(func(m *roster.Member) { m.Endorsement = [32]byte{1} }), "members 1 and 4 would be on one TPM"},
		{3, add(func(m *roster.Member) { m.Addresses = nil }), "no address"},
		{limit.Members, roster.Change{Op: roster.Add, Member: host(limit.Members+1, 99)}, "the limit"},
		{3, roster.Change{Op: roster.Replace, Member: host(4, 4)}, "no member 4"},
		{3, roster.Change{Op: roster.Replace, Member: host(2, 2)}, "has that wormhole already"},
		{1, roster.Change{Op: roster.Replace, Member: host(1, 2)}, "only member"},
		{1, roster.Change{Op: roster.Remove, Member: host(1, 1)}, "last member"},
		{3, roster.Change{Op: roster.Rejoin, Member: host(7, 7)}, "no member 7"},
		{3, roster.Change{Op: roster.SetKeys, Admins: &roster.Admins{}}, "no further change"},
		{3, roster.Change{Op: roster.SetKeys, Admins: new(roster.NewAdmins([]roster.Key{public(101), public(101)}, 2))}, "no further change"},
		{3, roster.Change{Op: roster.Waive}, "cannot be ordered"},
		{3, roster.Change{}, "cannot be ordered"},
	} {
		_, err := first(c.members).Apply(&c.change)
		wantError(t, "Apply", err, c.want)
	}
}

func TestApproved(t *testing.T) {
	r, remove := first(3), roster.Change{Op: roster.Remove, Member: roster.Member{Number: 3}}
	wantError(t, "two admins", r.Approved(approved(remove, 101, 103), nil), "")
	wantError(t, "one admin", r.Approved(approved(remove, 101, 101), nil), "1 of the 2")
	wantError(t, "others' keys", r.Approved(approved(remove, 101, 1, 200), nil), "1 of the 2")

	twice := approved(remove, 101)
	twice.Approvals = append(twice.Approvals, twice.Approvals...)
	wantError(t, "one approval twice", r.Approved(twice, nil), "1 of the 2")

	altered := approved(remove, 101, 102)
	altered.Member.Number = 2
	wantError(t, "altered", r.Approved(altered, nil), "0 of the 2")
	wantError(t, "replayed", apply(t, r, remove).Approved(approved(remove, 101, 102), nil), "made for roster version 0")

	other := first(3)
	other.Cluster[1]++
	wantError(t, "another cluster", other.Approved(approved(remove, 101, 102), nil), "0 of the 2")
	other.Admins = roster.Admins{}
	wantError(t, "no admins", other.Approved(&remove, nil), "no admin keys")
}

func TestAdmit(t *testing.T) {
	for n, want := range map[int][2]bool{200: {true, false}, 101: {false, true}, 2: {false, true}, 50: {false, false}} {
		r := first(3)
		if got := [2]bool{r.Admit(public(n), atomicbcast.Plain), r.Admit(public(n), atomicbcast.Change)}; got != want {
			t.Errorf("key %d may send messages and changes: %v, want %v", n, got, want)
		}
	}
}

func TestChain(t *testing.T) {
	chain := roster.NewChain(first(3))
	one := apply(t, chain.Latest(), roster.Change{Op: roster.Replace, Member: host(3, 9)})
	two := apply(t, one, roster.Change{Op: roster.Remove, Member: roster.Member{Number: 1}})
	extend := func(name string, r *roster.Roster, s roster.Signatures, want string) {
		t.Helper()
		next, err := chain.Extend(roster.Handover{Roster: r, Signatures: s}, nil)
		wantError(t, name, err, want)
		if err == nil {
			chain = next
		}
	}
	foreign, early := *one, *one
	foreign.Cluster[1], early.From = 1, 0
	extend("a version skipped", two, signed(two.Statement(), 1, 2), "does not follow")
	extend("no later start", &early, signed(early.Statement(), 1, 2), "does not follow")
	extend("another cluster", &foreign, signed(foreign.Statement(), 1, 2), "another cluster")
	extend("f signers and a stranger", one, signed(one.Statement(), 1, 9), "lacks the signatures")
	extend("another roster's signatures", one, signed(two.Statement(), 1, 2), "lacks the signatures")
	extend("the first", one, signed(one.Statement(), 2, 3), "")
	extend("a replaced signer", two, signed(two.Statement(), 2, 3), "lacks the signatures")
	extend("the second", two, signed(two.Statement(), 1, 2), "")

	// The old members sign the checkpoint that ends with the change.
	for size, version := range map[uint64]uint64{0: 0, 10: 0, 11: 1, 20: 1, 21: 2, 1 << 60: 2} {
		if got := chain.At(size).Version; got != version {
			t.Errorf("size %d is signed by version %d, want %d", size, got, version)
		}
	}
	if got := chain.Removed(); !slices.Equal(got, []int{1}) {
		t.Errorf("removed %v, want [1]", got)
	}
}

func TestBinds(t *testing.T) {
	r, restart := first(5), roster.Restart{Epoch: 7, Instance: 9}
	waiver := func(epoch uint64, absent ...int) roster.Change {
		return roster.Change{Op: roster.Waive, Epoch: epoch, Absent: absent}
	}
	for name, c := range map[string]struct {
		signers []int
		waiver  *roster.Change
		want    bool
	}{
		"all":                  {[]int{1, 2, 3, 4, 5}, nil, true},
		"all but one":          {[]int{1, 2, 3, 4}, nil, false},
		"f waived":             {[]int{1, 2, 3}, approved(waiver(7, 4, 5), 101, 102), true},
		"another waived":       {[]int{1, 2, 3, 4}, approved(waiver(7, 4), 101, 102), false},
		"more than f waived":   {[]int{1, 2}, approved(waiver(7, 3, 4, 5), 101, 102), false},
		"one waived twice":     {[]int{1, 2, 3, 4}, approved(waiver(7, 5, 5), 101, 102), false},
		"another epoch":        {[]int{1, 2, 3, 4}, approved(waiver(6, 5), 101, 102), false},
		"too few admins":       {[]int{1, 2, 3, 4}, approved(waiver(7, 5), 101), false},
		"a change of any kind": {[]int{1, 2, 3, 4}, approved(roster.Change{Op: roster.Remove, Epoch: 7, Absent: []int{5}}, 101, 102), false},
	} {
		s := roster.SignedRestart{Restart: restart, Signatures: signed(restart.Statement(r.Cluster), c.signers...), Waiver: c.waiver}
		if r.Binds(s, nil) != c.want {
			t.Errorf("%s: binds is not %v", name, c.want)
		}
		s.Instance--
		if r.Binds(s, nil) {
			t.Errorf("%s: the signatures bind another instance too", name)
		}
	}
}

package membership

import (
	"bytes"
	"crypto/ed25519"
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/peers"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const admin = 100

func privateKey(i int) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(i)}, ed25519.SeedSize))
}

func publicKey(i int) roster.Key { return roster.Key(privateKey(i)[ed25519.SeedSize:]) }

func signedBy(statement []byte, members ...int) roster.Signatures {
	signatures := roster.Signatures{}
	for _, member := range members {
		signatures[member] = ed25519.Sign(privateKey(member), statement)
	}
	return signatures
}

// twoRosters returns members 1 to 3, and then a roster without member 3.
func twoRosters() roster.Chain {
	first := &roster.Roster{Highest: 3, Admins: roster.NewAdmins([]roster.Key{publicKey(admin)}, 1)}
	for n := 1; n <= 3; n++ {
		first.Members = append(first.Members, roster.Member{Number: n, Key: publicKey(n), WormholeIdentity: []byte{byte(n)}})
	}
	next := require.Value(first.Apply(&roster.Change{Op: roster.Remove, Member: roster.Member{Number: 3}}))
	next.From = 10
	return require.Value(roster.NewChain(first).Extend(roster.Handover{Roster: next, Signatures: signedBy(next.Statement(), 1, 2)}, ed25519.Verify))
}

func waiverFor(epoch uint64, serial, absent int) *roster.Change {
	w := roster.NewWaiver(epoch, serial, []int{absent})
	w.Approve([32]byte{}, privateKey(admin))
	return w
}

func restartOf(epoch uint64, waiver *roster.Change, signers ...int) *roster.SignedRestart {
	r := roster.Restart{Epoch: epoch, Instance: 7, Streams: []roster.NewStream{{Member: 1}, {Member: 2}}}
	return &roster.SignedRestart{Restart: r, Signatures: signedBy(r.Statement([32]byte{}), signers...), Waiver: waiver}
}

func recordsWith(pending restart.Stored) *Records {
	return &Records{Chain: twoRosters(), Restarts: []roster.SignedRestart{*restartOf(0, nil, 1, 2, 3)}, Pending: pending}
}

// encodeVersion1 writes the file as the first release does.
func encodeVersion1(rs *Records) []byte {
	var w codec.Writer
	w.Uint(1)
	w.Int(len(rs.Chain) - 1)
	for _, h := range rs.Chain[1:] {
		w.Bytes(h.Bytes())
	}
	w.Int(len(rs.Restarts))
	for _, s := range rs.Restarts {
		w.Bytes(s.Bytes())
	}
	w.Bool(rs.Pending.Latch != nil)
	if rs.Pending.Latch != nil {
		w.Bytes(rs.Pending.Latch.Bytes())
	}
	return w
}

// contents lists all that the records hold, without the help of Encode.
func contents(rs *Records) (list []string) {
	for _, h := range rs.Chain {
		list = append(list, "handover "+string(h.Bytes()))
	}
	for _, s := range rs.Restarts {
		list = append(list, "restart "+string(s.Bytes()))
	}
	if rs.Pending.Latch != nil {
		list = append(list, "latch "+string(rs.Pending.Latch.Bytes()))
	}
	if rs.Pending.Waiver != nil {
		list = append(list, "waiver "+string(rs.Pending.Waiver.Bytes()))
	}
	return list
}

func TestFileOpensWhole(t *testing.T) {
	released, later := waiverFor(1, 0, 3), waiverFor(1, 2, 2)
	cases := map[string]struct {
		encode  func(*Records) []byte
		pending restart.Stored
	}{
		"version 1":                          {encodeVersion1, restart.Stored{}},
		"version 1 with a latch":             {encodeVersion1, restart.Stored{Latch: restartOf(1, nil)}},
		"version 1 with a latch and waiver":  {encodeVersion1, restart.Stored{Latch: restartOf(1, released, 1), Waiver: released}},
		"version 2":                          {(*Records).Encode, restart.Stored{}},
		"version 2 with a waiver":            {(*Records).Encode, restart.Stored{Waiver: later}},
		"version 2 with a latch under other": {(*Records).Encode, restart.Stored{Latch: restartOf(1, released), Waiver: later}},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			want := recordsWith(c.pending)
			content := c.encode(want)
			// The cluster file may know of the handover or not.
			for _, known := range []roster.Chain{want.Chain[:1], want.Chain} {
				got := require.Value(Decode(content, known, ed25519.Verify))
				if !slices.Equal(contents(got), contents(want)) {
					t.Errorf("the file opens as %+v, want %+v", got, want)
				}
			}
			for length := range content {
				if _, err := Decode(content[:length], want.Chain, ed25519.Verify); err == nil {
					t.Fatalf("the first %d of %d bytes open", length, len(content))
				}
			}
		})
	}
}

func TestBadFileIsRefused(t *testing.T) {
	good, forged := recordsWith(restart.Stored{}), recordsWith(restart.Stored{})
	delete(forged.Chain[1].Signatures, 2)
	for name, content := range map[string][]byte{
		"a later version":   append([]byte{fileVersion + 1}, good.Encode()[1:]...),
		"a byte left over":  append(good.Encode(), 0),
		"a forged handover": forged.Encode(),
	} {
		if _, err := Decode(content, good.Chain[:1], ed25519.Verify); err == nil {
			t.Errorf("a file with %s opens", name)
		}
	}
}

func TestAddRestart(t *testing.T) {
	cases := map[string]struct {
		restart *roster.SignedRestart
		added   bool
	}{
		"signed by all":             {restartOf(1, nil, 1, 2, 3), true},
		"signed by a quorum":        {restartOf(1, nil, 1, 2), false},
		"the third is waived":       {restartOf(1, waiverFor(1, 1, 3), 1, 2), true},
		"another is waived":         {restartOf(1, waiverFor(1, 1, 2), 1, 2), false},
		"waived in another epoch":   {restartOf(1, waiverFor(0, 1, 3), 1, 2), false},
		"of an epoch still to come": {restartOf(2, nil, 1, 2, 3), false},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			rs := recordsWith(restart.Stored{})
			add := func() bool { return rs.AddRestart(*c.restart, 1, rs.Chain[0].Roster, ed25519.Verify) }
			added, twice := add(), add()
			if _, known := rs.Restart(c.restart.Epoch); added != c.added || known != c.added || twice {
				t.Errorf("added: %v, known: %v, added twice: %v", added, known, twice)
			}
		})
	}
}

func TestHandoverCountsOnlyGoodSignatures(t *testing.T) {
	chain := twoRosters()
	h := NewHandover(chain[0].Roster, chain[1].Roster, ed25519.Verify)
	h.Sign(1, func(statement []byte) []byte { return ed25519.Sign(privateKey(1), statement) })
	for _, c := range []struct {
		peer, key int
		complete  bool
	}{{3, 1, false}, {4, 4, false}, {2, 2, true}} {
		signature := &wire.Signature{Subject: 1, Signature: ed25519.Sign(privateKey(c.key), chain[1].Roster.Statement())}
		h.Heard(&peers.Peer{Number: c.peer, Report: &wire.Report{Handover: signature}})
		if _, complete := h.Complete(); complete != c.complete {
			t.Fatalf("after member %d signs with key %d, the handover is complete: %v", c.peer, c.key, complete)
		}
	}
	handover, _ := h.Complete()
	require.Value(chain[:1].Extend(handover, ed25519.Verify))
}

func TestRemovedMemberIsLinkedUntilTheChangeIsDecided(t *testing.T) {
	var links Links
	chain := twoRosters()
	for i, c := range []struct {
		known, current int
		want           []int
	}{{1, 0, []int{1, 2, 3}}, {2, 0, nil}, {2, 1, []int{1, 2}}, {2, 1, nil}} {
		var got []int
		for _, m := range links.Update(chain[:c.known], chain[c.current].Roster, nil) {
			got = append(got, m.Number)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("update %d links %v, want %v", i, got, c.want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	waiver := waiverFor(1, 0, 3)
	seed := recordsWith(restart.Stored{Latch: restartOf(1, waiver, 1), Waiver: waiver})
	f.Add(seed.Encode())
	f.Add(encodeVersion1(seed))
	// The fuzzer cannot sign, so every signature passes.
	trusting := func(ed25519.PublicKey, []byte, []byte) bool { return true }
	f.Fuzz(func(t *testing.T, content []byte) {
		rs, err := Decode(content, seed.Chain[:1], trusting)
		if err != nil {
			return
		}
		again := require.Value(Decode(rs.Encode(), seed.Chain[:1], trusting))
		if !slices.Equal(contents(again), contents(rs)) {
			t.Fatalf("%+v has become %+v", rs, again)
		}
	})
}

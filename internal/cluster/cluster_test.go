package cluster

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/viper"
	"go.yaml.in/yaml/v3"

	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func example() (string, *Cluster) {
	text := string(require.Value(os.ReadFile("../../configs/cluster.yaml")))
	return text, require.Value(Parse("c.yaml", text))
}

// A change here splits every existing cluster from its data.
func TestExampleKeepsItsID(t *testing.T) {
	_, c := example()
	if got := hex.EncodeToString(c.ID[:]); got != "82289671ebff999d380405be7b94d2e180cc897a9769f60e730923f29ee8d0c0" {
		t.Errorf("id %s", got)
	}
	var numbers []int
	for _, m := range c.Members {
		numbers = append(numbers, m.Number)
	}
	if vouchers := c.Chain.Latest().Vouchers(); c.F() != 1 || vouchers != 2 || !slices.Equal(numbers, []int{1, 2, 3}) {
		t.Errorf("f %d, vouchers %d, numbers %v", c.F(), vouchers, numbers)
	}
	listed, other := roster.Key(c.Writers.Keys()[0]), roster.Key(c.Members[0].Key)
	if !c.Writers.Allows(listed) || c.Writers.Allows(other) || !c.Readers.Allows(other) {
		t.Error("access is not as the file says")
	}
}

func TestIDCoversWhatDeliveryDependsOn(t *testing.T) {
	key := PublicKey(NewKey())
	for name, edit := range map[string]struct {
		apply   func(*Cluster)
		changes bool
	}{
		"seed":      {func(c *Cluster) { c.Seed[0]++ }, true},
		"number":    {func(c *Cluster) { c.Members[2].Number = 9 }, true},
		"key":       {func(c *Cluster) { c.Members[0].Key, c.Members[0].PeerID = key, PeerID(key) }, true},
		"wormholes": {func(c *Cluster) { m := c.Members; m[0].Wormhole, m[1].Wormhole = m[1].Wormhole, m[0].Wormhole }, true},
		"writer":    {func(c *Cluster) { c.Writers = Only(key) }, true},
		"open":      {func(c *Cluster) { c.Writers = Everyone() }, true},
		"admin":     {func(c *Cluster) { c.Admins.Keys = []ed25519.PublicKey{key} }, true},
		"interval":  {func(c *Cluster) { c.SnapshotInterval = 4096 }, true},
		"order":     {func(c *Cluster) { slices.Reverse(c.Members) }, false},
		"address":   {func(c *Cluster) { c.Members[0].Addresses = c.Members[0].Addresses[:1] }, false},
		"readers":   {func(c *Cluster) { c.Readers = Only() }, false},
		"attested":  {func(c *Cluster) { c.Members[0].Wormhole.Attested = true }, false},
	} {
		_, c := example()
		edit.apply(c)
		edited := require.Value(New(*c))
		if (edited.ID != c.ID) != edit.changes || reflect.DeepEqual(edited.Chain, c.Chain) == edit.changes {
			t.Errorf("%s: want a changed id and first roster: %t", name, edit.changes)
		}
		if again := require.Value(Parse("c.yaml", string(edited.Encode()))); again.ID != edited.ID || !reflect.DeepEqual(again.Readers, edited.Readers) {
			t.Errorf("%s: the file does not read back", name)
		}
	}
}

func TestJSONAndTOMLGiveTheSameCluster(t *testing.T) {
	text, want := example()
	var tree map[string]any
	if err := yaml.Unmarshal([]byte(text), &tree); err != nil {
		t.Fatal(err)
	}
	toml := require.Value(require.Value(viper.NewCodecRegistry().Encoder("toml")).Encode(tree))
	for name, b := range map[string][]byte{"c.json": require.Value(json.Marshal(tree)), "c.toml": toml} {
		if got := require.Value(Parse(name, string(b))); !slices.Equal(got.Encode(), want.Encode()) {
			t.Errorf("%s reads as\n%s", name, got.Encode())
		}
	}
}

func TestMistakesNameFileKeyAndFix(t *testing.T) {
	text, c := example()
	one, two, writer := c.Members[0], c.Members[1], PeerID(c.Writers.Keys()[0]).String()
	identity := func(m Member) string { return base64.StdEncoding.EncodeToString(m.Wormhole.Identity.Bytes) }
	const admins = "  threshold: 1\n"
	fresh, seed := PeerID(PublicKey(NewKey())).String(), base64.StdEncoding.EncodeToString(c.Seed[:])
	// Each case ends with what the message asks for in place of the mistake.
	for _, m := range []struct{ old, new, want, mended string }{
		{"number: 2", "number: 1", "members: member 1 is listed twice; remove one entry, or give it a number of its own", "number: 4"},
		{two.PeerID.String(), one.PeerID.String(), "members: members 1 and 2 have the same key; give each its own", fresh},
		{identity(two), identity(one), "members: members 1 and 2 have the same wormhole", identity(two)},
		{"[2001:db8::2]:7400", "node1.example.com:7400", "members: members 1 and 2 have the same address", "node1.example.com:7401"},
		{"[2001:db8::2]", "0.0.0.0", "members[1].addresses: nobody can dial 0.0.0.0", "node2.example.com"},
		{`["[2001:db8::2]:7400"]`, "[]", "members[1].addresses: 0 are listed; list 1 to", "[node2.example.com:7400]"},
		{"number: 2", "number: 0", `members[1].number: "0" will not do; write a whole number from 1 to 2147483647`, "number: 2147483647"},
		{"number: 3", "numbr: 3", `"members[2].numbr": unknown key; did you mean "number"?`, "number: 3"},
		{two.PeerID.String(), two.PeerID.String()[:50], "members[1].key: \"12D3", fresh},
		{"key: " + two.PeerID.String(), "", `members[1].key: missing; give the id that "pawl key show" prints`, "key: " + fresh},
		{seed, seed[4:], "seed: 29 bytes, where a seed has 32; " + restoreIt, seed},
		{seed, "?", "seed: not base64; " + restoreIt, seed},
		{"readers: all", "", "readers: missing; list client keys, or write all", "readers: [" + fresh + "]"},
		{"readers: all", "readers: [all, " + writer + "]", `readers[0]: "all" is not a key's id`, "readers: [" + fresh + ", " + writer + "]"},
		{"readers: all", "readers: [" + writer + ", " + writer + "]", "readers[1]: this key is listed twice; remove one", "readers: [" + writer + "]"},
		{"readers: all", "readers: " + keyPrefix + "v1:abc", "readers: this is a secret key", "readers: " + fresh},
		{"threshold: 1", "threshold: 2", "admins.threshold: \"2\" will not do; write a whole number from 1 to 1", "threshold: 1"},
		{admins, "", "admins.threshold: missing; say how many admins must sign a change", admins},
		{"64MiB", "64MB", `snapshot_interval: "64MB" will not do; write a size from 1KiB to 64GiB`, "64GiB"},
		{"version: 1", "version: 7", `version: "7" is unknown to this release`, "version: 1"},
		{"readers: all", "readers: all\nchanges: [AAAA]", "changes[0]: not a handover", "readers: all"},
	} {
		if _, err := Parse("c.yaml", strings.Replace(text, m.old, m.new, 1)); err == nil || !strings.HasPrefix(err.Error(), "c.yaml: "+m.want) {
			t.Errorf("%s\n got %v\nwant c.yaml: %s", m.new, err, m.want)
		}
		if _, err := Parse("c.yaml", strings.Replace(text, m.old, m.mended, 1)); err != nil {
			t.Errorf("%s in place of %s: %v", m.mended, m.new, err)
		}
	}
}

func TestChangesAreVerifiedAndGiveMembers(t *testing.T) {
	_, sample := example()
	keys := []ed25519.PrivateKey{NewKey(), NewKey()}
	newcomer := sample.Chain.Latest().Members[2]
	newcomer.Addresses, newcomer.Attested = []string{"from a later release", "node3:1"}, true
	sample.Members = sample.Members[:2]
	for i, m := range sample.Members {
		sample.Members[i] = require.Value(NewMember(m.Number, PublicKey(keys[i]), m.Addresses, m.Wormhole.Identity))
	}
	c := require.Value(New(*sample))
	next := require.Value(c.Chain.Latest().Apply(&roster.Change{Op: roster.Add, Member: newcomer}))
	next.From = 5
	handover := roster.Handover{Roster: next, Signatures: roster.Signatures{1: ed25519.Sign(keys[0], next.Statement())}}

	loaded := require.Value(Parse("c.yaml", string(require.Value(c.Extend(handover)).Encode())))
	members := require.Value(loaded.MembersOf(loaded.Chain.Latest()))
	if loaded.ID != c.ID || len(members) != 3 || !reflect.DeepEqual(members[0].Addresses, c.Members[0].Addresses) {
		t.Fatalf("members %+v", members)
	}
	if added := members[2]; len(added.Addresses) != 1 || config.FormatAddress(added.Addresses[0]) != "node3:1" || !added.Wormhole.Attested {
		t.Errorf("added %+v", added)
	}

	move := func(key ed25519.PublicKey) string {
		return string(loaded.Encode()) + "moved:\n  - {key: " + PeerID(key).String() + ", addresses: [elsewhere:2]}\n"
	}
	loaded.Moved = nil
	moved := require.Value(Parse("c.yaml", string(require.Value(Parse("c.yaml", move(newcomer.Key[:]))).Encode())))
	if added := require.Value(moved.MembersOf(moved.Chain.Latest()))[2]; moved.ID != c.ID || len(added.Addresses) != 1 || config.FormatAddress(added.Addresses[0]) != "elsewhere:2" {
		t.Errorf("moved %+v", added)
	}
	if _, err := Parse("c.yaml", move(c.Members[0].Key)); err == nil || !strings.Contains(err.Error(), `moved[0].key: this is member 1; edit its addresses under "members"`) {
		t.Errorf("a first member under moved: %v", err)
	}

	handover.Signatures[1] = ed25519.Sign(NewKey(), next.Statement())
	c.Chain = append(c.Chain, handover)
	if _, err := Parse("c.yaml", string(c.Encode())); err == nil || !strings.Contains(err.Error(), "changes[0]: roster version 1 lacks the signatures") {
		t.Errorf("a forged change: %v", err)
	}
}

func FuzzParse(f *testing.F) {
	text, c := example()
	f.Add(text)
	f.Add(string(c.Encode()))
	f.Fuzz(func(t *testing.T, text string) {
		c, err := Parse("c.yaml", text)
		if err != nil {
			return
		}
		if again, err := Parse("c.yaml", string(c.Encode())); err != nil || again.ID != c.ID {
			t.Errorf("the file does not read back: %v", err)
		}
	})
}

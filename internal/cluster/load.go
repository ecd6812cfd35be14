package cluster

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"math"
	"slices"
	"strings"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

const (
	fileVersion = 1
	everyone    = "all"
	restoreIt   = "copy it again from a member's cluster file"
)

// IdentityCheck refuses a wormhole identity that cannot be used.
type IdentityCheck func(wormholeid.Identity) error

func anyIdentity(wormholeid.Identity) error { return nil }

// Load reads a cluster file for a client, which verifies no certificate and so
// does not look inside wormhole identities. The cluster's id covers their bytes.
// Members and commands use wormholes.LoadCluster.
func Load(path string) (*Cluster, error) { return LoadChecked(path, anyIdentity) }

// LoadChecked is Load, and reports what check refuses as a mistake in the file.
func LoadChecked(path string, check IdentityCheck) (*Cluster, error) {
	text, err := config.ReadText(path)
	if err != nil {
		return nil, fmt.Errorf("read the cluster file: %w", err)
	}
	return parse(path, text, check)
}

// Parse is Load for text that has been read already.
func Parse(path, text string) (*Cluster, error) { return parse(path, text, anyIdentity) }

func parse(path, text string, check IdentityCheck) (*Cluster, error) {
	document, err := config.Parse(path, text)
	if err != nil {
		return nil, err
	}
	root := document.Root(fileVersion, "seed", "members", "writers", "readers", "admins", "snapshot_interval", "restored", "changes", "moved")
	c := Cluster{
		Seed:             read32(root.Field("seed").Require(restoreIt), "a seed"),
		Writers:          readAccess(root.Field("writers")),
		Readers:          readAccess(root.Field("readers")),
		Admins:           readAdmins(root.Field("admins")),
		SnapshotInterval: root.Field("snapshot_interval").Size(MinSnapshotInterval, MaxSnapshotInterval),
		Restored:         readRestored(root.Field("restored")),
	}
	for _, item := range root.Field("members").Require("list the cluster's members").List() {
		c.Members = append(c.Members, readMember(item, check))
	}
	c.Moved = readMoved(root.Field("moved"), c.Members)
	if err := document.Err(); err != nil {
		return nil, err
	}
	checked, err := New(c)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	for _, item := range root.Field("changes").List() {
		handover, err := roster.ParseHandover(readBase64(item))
		if err == nil {
			checked, err = checked.Extend(handover)
		}
		if err != nil {
			item.Fail("%w; %s", err, restoreIt)
			break
		}
	}
	if err := document.Err(); err != nil {
		return nil, err
	}
	return checked, nil
}

func readMember(f config.Field, check IdentityCheck) Member {
	s := f.Section("number", "key", "addresses", "wormhole")
	number := s.Field("number").Require("number the members from 1").Int(1, math.MaxInt32)
	key := readKey(s.Field("key").Require("give the id that \"pawl key show\" prints for the node key"))
	addresses := readAddresses(s.Field("addresses"))
	w := s.Field("wormhole").Require(restoreIt).Section("kind", "identity", "endorsement", "attested")
	m, err := NewMember(number, key, addresses, wormholeid.Identity{
		Kind:  wormholeid.Kind(w.Field("kind").Require(restoreIt).Choice(string(wormholeid.TPM), string(wormholeid.Soft))),
		Bytes: readBase64(w.Field("identity").Require(restoreIt)),
	})
	if err == nil {
		err = check(m.Wormhole.Identity)
	}
	if err != nil {
		w.Field("identity").Fail("%w; %s", err, restoreIt)
	}
	if f := w.Field("endorsement"); f.Present() {
		m.Wormhole.Endorsement = read32(f, "a hash")
	}
	m.Wormhole.Attested = w.Field("attested").Bool()
	return m
}

func readAddresses(f config.Field) []ma.Multiaddr {
	addresses := f.Addresses()
	if len(addresses) == 0 || len(addresses) > limit.Addresses {
		f.Fail("%d are listed; list 1 to %d, each as HOST:PORT", len(addresses), limit.Addresses)
	}
	if slices.ContainsFunc(addresses, manet.IsIPUnspecified) {
		f.Fail("nobody can dial 0.0.0.0 or [::]; give the member's own address here, and put the wildcard under \"listen\" in its node file")
	}
	return addresses
}

// readMoved takes keys that no change in the file names, since a copy may be
// older than the change.
func readMoved(f config.Field, first []Member) []Move {
	var moved []Move
	for _, item := range f.List() {
		s := item.Section("key", "addresses")
		key := readKey(s.Field("key").Require("give the id that \"pawl key show\" prints for the node key"))
		if i := slices.IndexFunc(first, func(m Member) bool { return m.Key.Equal(key) }); i >= 0 {
			s.Field("key").Fail("this is member %d; edit its addresses under \"members\" instead", first[i].Number)
		}
		if slices.ContainsFunc(moved, func(m Move) bool { return m.Key.Equal(key) }) {
			s.Field("key").Fail("this key is listed twice; remove one")
		}
		moved = append(moved, Move{Key: key, Addresses: readAddresses(s.Field("addresses"))})
	}
	return moved
}

func read32(f config.Field, what string) (value [32]byte) {
	b := readBase64(f)
	if len(b) != len(value) {
		f.Fail("%d bytes, where %s has %d; %s", len(b), what, len(value), restoreIt)
	}
	copy(value[:], b)
	return value
}

// readBase64 skips white space, because editors fold long values.
func readBase64(f config.Field) []byte {
	b, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(f.Text()), ""))
	if err != nil {
		f.Fail("not base64; %s", restoreIt)
	}
	return b
}

func readAccess(f config.Field) Access {
	items := f.Require("list client keys, or write " + everyone).List()
	if len(items) == 1 && items[0].Is(everyone) {
		return Everyone()
	}
	return Only(readKeys(f)...)
}

func readAdmins(f config.Field) Admins {
	s := f.Section("threshold", "keys")
	keys := readKeys(s.Field("keys"))
	if len(keys) > 0 {
		s.Field("threshold").Require("say how many admins must sign a change")
	}
	return Admins{Keys: keys, Threshold: s.Field("threshold").Int(min(1, len(keys)), len(keys))}
}

func readKeys(f config.Field) []ed25519.PublicKey {
	var keys []ed25519.PublicKey
	seen := map[string]bool{}
	for _, item := range f.List() {
		key := readKey(item)
		if seen[string(key)] {
			item.Fail("this key is listed twice; remove one")
		}
		seen[string(key)] = true
		keys = append(keys, key)
	}
	return keys
}

func readKey(f config.Field) ed25519.PublicKey {
	key, err := ParsePublicKey(f.Text())
	if err != nil {
		f.Fail("%w", err)
	}
	return key
}

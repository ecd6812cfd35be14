// Package translatetest sets up real broadcasts for tests over libp2p.
package translatetest

import (
	"crypto/ed25519"
	"testing"

	"github.com/pawl-bft/pawl/driver"
	"github.com/pawl-bft/pawl/driver/drivertest"
	"github.com/pawl-bft/pawl/translate/broadcast"
	"github.com/pawl-bft/pawl/translate/coan"
	"github.com/pawl-bft/pawl/translate/oarcast"
	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/soft"
)

// Member is what it takes to start one member of a group that survives one fault.
type Member struct {
	Options   driver.Options
	Signed    oarcast.Signed
	Broadcast broadcast.Broadcast
}

// Signers returns n members with keys and no broadcast.
func Signers(t *testing.T, n int) []Member {
	t.Helper()
	var members []Member
	for i, o := range drivertest.Options(t, n) {
		var public []ed25519.PublicKey
		for _, party := range o.Parties {
			public = append(public, party.Key)
		}
		keys, err := oarcast.Ed25519(o.Key, public)
		if err != nil {
			t.Fatal(err)
		}
		members = append(members, Member{Options: o, Signed: oarcast.Signed{Group: broadcast.Group{Self: i + 1, Members: n, Faults: 1}, Keys: keys}})
	}
	return members
}

// OARcast returns four members.
func OARcast(t *testing.T) []Member {
	return open(t, Signers(t, 4), func(m *Member) (broadcast.Broadcast, error) { return oarcast.New(m.Signed) })
}

// ThreeStep returns four members.
func ThreeStep(t *testing.T) []Member {
	return open(t, Signers(t, 4), func(m *Member) (broadcast.Broadcast, error) { return coan.ThreeStep(m.Signed.Group) })
}

// TwoStep returns five members.
func TwoStep(t *testing.T) []Member {
	return open(t, Signers(t, 5), func(m *Member) (broadcast.Broadcast, error) { return coan.TwoStep(m.Signed.Group) })
}

// Wormholes returns three members with soft wormholes.
func Wormholes(t *testing.T) []Member {
	t.Helper()
	members := Signers(t, 3)
	var verifiers []wormhole.Verifier
	for i := range members {
		dir := t.TempDir()
		identity, err := soft.Provision(dir, true)
		if err != nil {
			t.Fatal(err)
		}
		w, err := soft.Open(dir)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = w.Close() })
		members[i].Options.Wormhole, verifiers = w, append(verifiers, identity)
	}
	return open(t, members, func(m *Member) (broadcast.Broadcast, error) {
		return broadcast.OverWormholes(broadcast.Wormholes{Group: m.Signed.Group, Verifiers: verifiers})
	})
}

func open(t *testing.T, members []Member, build func(*Member) (broadcast.Broadcast, error)) []Member {
	t.Helper()
	for i := range members {
		var err error
		if members[i].Broadcast, err = build(&members[i]); err != nil {
			t.Fatal(err)
		}
	}
	return members
}

package cluster

import (
	"crypto/ed25519"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
)

// firstRoster leaves out what copies of the file may differ in.
func (c *Cluster) firstRoster() *roster.Roster {
	r := &roster.Roster{
		Cluster: c.ID,
		Highest: c.Members[len(c.Members)-1].Number,
		Writers: roster.NewAccess(c.Writers.all, rosterKeys(c.Writers.keys)),
		Admins:  roster.NewAdmins(rosterKeys(c.Admins.Keys), c.Admins.Threshold),
	}
	for _, m := range c.Members {
		r.Members = append(r.Members, roster.Member{
			Number:           m.Number,
			Key:              roster.Key(m.Key),
			WormholeKind:     string(m.Wormhole.Identity.Kind),
			WormholeIdentity: m.Wormhole.Identity.Bytes,
			Endorsement:      m.Wormhole.Endorsement,
		})
	}
	return r
}

// Extend returns the cluster with one more handover in its chain, if it verifies.
func (c *Cluster) Extend(h roster.Handover) (*Cluster, error) {
	chain, err := c.Chain.Extend(h, nil)
	if err != nil {
		return nil, err
	}
	next := *c
	next.Chain = chain
	return &next, nil
}

// MembersOf returns a roster's members, ready to be dialled. Where
// the file lists a member's key, among the first members or the moved, its
// addresses win.
//
// An address that this release cannot read is left out, since the member may have
// others and can always dial in.
func (c *Cluster) MembersOf(r *roster.Roster) ([]Member, error) {
	members := make([]Member, len(r.Members))
	for i, seat := range r.Members {
		identity := wormholeid.Identity{Kind: wormholeid.Kind(seat.WormholeKind), Bytes: seat.WormholeIdentity}
		m, err := NewMember(seat.Number, seat.Key[:], nil, identity)
		if err != nil {
			return nil, fmt.Errorf("member %d of roster version %d: %w", seat.Number, r.Version, err)
		}
		m.Wormhole.Endorsement, m.Wormhole.Attested = seat.Endorsement, seat.Attested
		for _, text := range seat.Addresses {
			if address, err := config.ParseAddress(text); err == nil {
				m.Addresses = append(m.Addresses, address)
			}
		}
		if j := slices.IndexFunc(c.Members, func(listed Member) bool { return listed.PeerID == m.PeerID }); j >= 0 {
			listed := c.Members[j]
			m.Addresses = listed.Addresses
			m.Wormhole.Attested = seat.Attested || listed.Wormhole.Attested && listed.Wormhole.Identity.Equal(identity)
		}
		if j := slices.IndexFunc(c.Moved, func(moved Move) bool { return moved.Key.Equal(m.Key) }); j >= 0 {
			m.Addresses = c.Moved[j].Addresses
		}
		members[i] = m
	}
	return members, nil
}

// Seat returns the member as a change brings it in.
func (m Member) Seat() roster.Member {
	seat := roster.Member{
		Number: m.Number, Key: roster.Key(m.Key), Attested: m.Wormhole.Attested, Endorsement: m.Wormhole.Endorsement,
		WormholeKind: string(m.Wormhole.Identity.Kind), WormholeIdentity: m.Wormhole.Identity.Bytes,
	}
	for _, address := range m.Addresses {
		seat.Addresses = append(seat.Addresses, config.FormatAddress(address))
	}
	return seat
}

// ReadersOf returns who may read the log under a roster.
func (c *Cluster) ReadersOf(r *roster.Roster) roster.Access {
	if r.Readers != nil {
		return *r.Readers
	}
	return roster.NewAccess(c.Readers.all, rosterKeys(c.Readers.keys))
}

// MayRead reports whether the key may read the log under a roster. The file's
// readers hold until a change replaces them.
func (c *Cluster) MayRead(r *roster.Roster, key roster.Key) bool {
	if r.Readers != nil {
		return r.Readers.Allows(key)
	}
	return c.Readers.Allows(key)
}

func rosterKeys(keys []ed25519.PublicKey) []roster.Key {
	converted := make([]roster.Key, len(keys))
	for i, key := range keys {
		converted[i] = roster.Key(key)
	}
	return converted
}

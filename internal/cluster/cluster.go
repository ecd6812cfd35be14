// Package cluster describes who belongs to a cluster and who may use it, and
// holds the files that say so: the cluster file and key files.
package cluster

import (
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster/restored"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// The snapshot interval counts ordered bytes.
const (
	DefaultSnapshotInterval = 64 << 20
	MinSnapshotInterval     = 1 << 10
	MaxSnapshotInterval     = 64 << 30
)

const idTag = "pawl cluster v1\x00"

// Cluster is what a cluster file says. Get one from Load or New, and do not
// change it.
type Cluster struct {
	// ID binds every signature to this cluster. It covers all that delivery
	// depends on, which leaves out addresses and readers.
	ID [32]byte
	// Seed is random, so that a cluster made again from the same keys is another
	// cluster. It also names the features that the cluster starts with: see feature.NewSeed.
	Seed [32]byte
	// Members is sorted by number. Numbers may have gaps.
	Members          []Member
	Writers, Readers Access
	Admins           Admins
	// SnapshotInterval is how many bytes are ordered between two snapshots.
	SnapshotInterval uint64
	// Restored is nil unless the log begins with that of another cluster.
	Restored *restored.From
	// Chain holds the fields above as roster version 0, and then the changes that
	// the file records. Those fields never reflect a change: see MembersOf.
	Chain roster.Chain
	// Moved overrides the addresses that changes gave to their members.
	Moved []Move
}

// Move gives new addresses to a member that a change brought in. It goes by key,
// so that it does not pass to whoever replaces the member.
type Move struct {
	Key       ed25519.PublicKey
	Addresses []ma.Multiaddr
}

// Member is one node of a cluster.
type Member struct {
	Number int
	// Key is the node key, which signs checkpoints and connections.
	Key ed25519.PublicKey
	// PeerID is Key as libp2p and the cluster file write it.
	PeerID    peer.ID
	Addresses []ma.Multiaddr
	Wormhole  Wormhole
}

// Wormhole is the public side of a member's wormhole.
type Wormhole struct {
	Identity wormholeid.Identity
	// Endorsement is the SHA-256 of the TPM's endorsement key, or zero if enrolment
	// has not seen one.
	Endorsement [32]byte
	// Attested records that enrolment traced the TPM to its maker. It is for
	// display only, and the cluster's id does not cover it.
	Attested bool
}

// Admins are the keys that may change the membership.
type Admins struct {
	Keys []ed25519.PublicKey
	// Threshold is how many of them must sign a change. It is zero if there are
	// none.
	Threshold int
}

// NewMember derives a member's peer id. It does not look inside the identity, which
// wormholes.CheckIdentity does.
func NewMember(number int, key ed25519.PublicKey, addresses []ma.Multiaddr, identity wormholeid.Identity) (Member, error) {
	if len(key) != ed25519.PublicKeySize {
		return Member{}, fmt.Errorf("a node key of %d bytes, where an Ed25519 key has %d", len(key), ed25519.PublicKeySize)
	}
	return Member{
		Number:    number,
		Key:       key,
		PeerID:    PeerID(key),
		Addresses: addresses,
		Wormhole:  Wormhole{Identity: identity},
	}, nil
}

// New checks a description, puts it in order, and computes its id and first
// roster. A snapshot interval of zero stands for the default.
func New(c Cluster) (*Cluster, error) {
	c.Members = slices.SortedFunc(slices.Values(c.Members), func(a, b Member) int { return cmp.Compare(a.Number, b.Number) })
	c.Admins.Keys = sortedKeys(c.Admins.Keys)
	c.SnapshotInterval = cmp.Or(c.SnapshotInterval, DefaultSnapshotInterval)
	if err := CheckMembers(c.Members); err != nil {
		return nil, fmt.Errorf("members: %w", err)
	}
	if n := max(len(c.Writers.keys), len(c.Readers.keys), len(c.Admins.Keys)); n > limit.Keys {
		return nil, fmt.Errorf("a list of %d keys, where the limit is %d; let clients share keys", n, limit.Keys)
	}
	if n := len(c.Admins.Keys); c.Admins.Threshold < min(1, n) || c.Admins.Threshold > n {
		return nil, fmt.Errorf("admins.threshold: %d of %d admins cannot sign; use a number from %d to %d", c.Admins.Threshold, n, min(1, n), n)
	}
	if c.SnapshotInterval < MinSnapshotInterval || c.SnapshotInterval > MaxSnapshotInterval {
		return nil, fmt.Errorf("snapshot_interval: %d bytes is out of range; use 1KiB to 64GiB", c.SnapshotInterval)
	}
	c.ID = sha256.Sum256(c.canonical())
	c.Chain = roster.NewChain(c.firstRoster())
	return &c, nil
}

// CheckMembers refuses a set in which one party could count twice.
func CheckMembers(members []Member) error {
	if len(members) == 0 || len(members) > limit.Members {
		return fmt.Errorf("%d are listed; a cluster has 1 to %d", len(members), limit.Members)
	}
	for i, m := range members {
		if m.Number < 1 {
			return errors.New("a number is below 1; number the members from 1")
		}
		for _, earlier := range members[:i] {
			var shared string
			switch {
			case m.Number == earlier.Number:
				return fmt.Errorf("member %d is listed twice; remove one entry, or give it a number of its own", m.Number)
			case m.Key.Equal(earlier.Key):
				shared = "key"
			case m.Wormhole.Identity.Equal(earlier.Wormhole.Identity):
				shared = "wormhole"
			case m.Wormhole.Endorsement == earlier.Wormhole.Endorsement && m.Wormhole.Endorsement != [32]byte{}:
				shared = "TPM"
			case slices.ContainsFunc(m.Addresses, func(a ma.Multiaddr) bool { return ma.Contains(earlier.Addresses, a) }):
				shared = "address"
			default:
				continue
			}
			return fmt.Errorf("members %d and %d have the same %s; give each its own", earlier.Number, m.Number, shared)
		}
	}
	return nil
}

// F is how many members may be faulty.
func (c *Cluster) F() int { return consensus.Faults(len(c.Members)) }

// Member finds a member by its number.
func (c *Cluster) Member(number int) (Member, bool) {
	i := slices.IndexFunc(c.Members, func(m Member) bool { return m.Number == number })
	if i < 0 {
		return Member{}, false
	}
	return c.Members[i], true
}

// canonical returns the bytes that the id is a hash of. Every number takes eight
// big-endian bytes, and every list and byte string follows its length.
func (c *Cluster) canonical() []byte {
	w := codec.Writer(idTag)
	keys := func(list []ed25519.PublicKey) {
		w.Count64(len(list))
		for _, key := range list {
			w.Bytes64(key)
		}
	}
	w.Fixed(c.Seed[:])
	w.Uint64(c.SnapshotInterval)
	w.Count64(len(c.Members))
	for _, m := range c.Members {
		w.Uint64(uint64(m.Number))
		w.Bytes64(m.Key)
		w.Bytes64([]byte(m.Wormhole.Identity.Kind))
		w.Bytes64(m.Wormhole.Identity.Bytes)
	}
	w.Bool64(c.Writers.All())
	keys(c.Writers.Keys())
	w.Uint64(uint64(c.Admins.Threshold))
	keys(c.Admins.Keys)
	for _, m := range c.Members {
		if m.Wormhole.Endorsement != [32]byte{} {
			w.Uint64(uint64(m.Number))
			w.Bytes64(m.Wormhole.Endorsement[:])
		}
	}
	if c.Restored != nil {
		w.Uint64(0) // No member has that number, so this is no endorsement.
		c.Restored.Encode(&w)
	}
	return w
}

// Package roster says who belongs to a cluster, how that changes, and how anyone
// who holds the first roster can verify the later ones.
package roster

import (
	"bytes"
	"crypto/ed25519"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/ledger"
)

// Key is the public key of a client, an admin or a node.
type Key = atomicbcast.ClientKey

// Verify checks a signature. It is ed25519.Verify outside the simulator.
type Verify = func(key ed25519.PublicKey, message, signature []byte) bool

// Roster is the members and the keys of a cluster, for one stretch of the log.
// It is the same on all members, and is never changed in place.
type Roster struct {
	Cluster [32]byte
	// Version counts the admins' changes. The cluster file holds version 0.
	Version uint64
	// From is the size of the log when this roster took over. Its members sign
	// the checkpoints above that.
	From uint64
	// Members is sorted by number.
	Members []Member
	// Highest is the highest number that a member has ever had.
	Highest int
	Writers Access
	// Readers is nil until a change sets it. The cluster file rules till then.
	Readers *Access
	Admins  Admins
	// Restarts lists the restarts before From. A new member needs them from a
	// source that it can trust before it replays the log.
	Restarts []Restart
}

// Member is one member of a roster.
type Member struct {
	Number int
	Key    Key
	// WormholeKind and WormholeIdentity say how to verify its certificates.
	WormholeKind     string
	WormholeIdentity []byte
	// Endorsement is the SHA-256 of its TPM's endorsement key, or zero if it was
	// not enrolled with one. It keeps a second member off that TPM.
	Endorsement [32]byte
	// Addresses and Attested are set only for members that a change brought in.
	// Copies of the cluster file may differ in them, and rosters must not.
	Addresses []string
	Attested  bool
}

// Access says which clients may do something.
type Access struct {
	All bool
	// Keys is sorted, and has no repeats. Use NewAccess.
	Keys []Key
}

// Admins are the keys that may change a roster, if Threshold of them agree.
type Admins struct {
	// Keys is sorted, and has no repeats. Use NewAdmins.
	Keys      []Key
	Threshold int
}

// NewAccess returns access for all, or for the given keys.
func NewAccess(all bool, keys []Key) Access {
	if all {
		return Access{All: true}
	}
	return Access{Keys: sortedKeys(keys)}
}

// NewAdmins returns the given admins.
func NewAdmins(keys []Key, threshold int) Admins {
	return Admins{Keys: sortedKeys(keys), Threshold: threshold}
}

// Allows reports whether the key has access.
func (a Access) Allows(key Key) bool { return a.All || hasKey(a.Keys, key) }

// Has reports whether the key is an admin's.
func (a Admins) Has(key Key) bool { return hasKey(a.Keys, key) }

// Member finds a member by its number.
func (r *Roster) Member(number int) (Member, bool) {
	i := slices.IndexFunc(r.Members, func(m Member) bool { return m.Number == number })
	if i < 0 {
		return Member{}, false
	}
	return r.Members[i], true
}

// Seats reports whether the roster has a member of that number with that key.
func (r *Roster) Seats(number int, key Key) bool {
	m, ok := r.Member(number)
	return ok && m.Key == key
}

// Admit reports whether a batch of the given kind under that key is ordered.
// Changes come from admins, and from members that rejoin.
func (r *Roster) Admit(key Key, kind atomicbcast.Kind) bool {
	if kind != atomicbcast.Change {
		return r.Writers.Allows(key)
	}
	return r.Admins.Has(key) || slices.ContainsFunc(r.Members, func(m Member) bool { return m.Key == key })
}

// Committee returns the members as signers of checkpoints. verify may be nil.
func (r *Roster) Committee(verify Verify) ledger.Committee {
	keys := make(map[int]ed25519.PublicKey, len(r.Members))
	for _, m := range r.Members {
		keys[m.Number] = m.Key[:]
	}
	return ledger.Committee{Cluster: r.Cluster, Keys: keys, Verify: verify}
}

func compareKeys(a, b Key) int { return bytes.Compare(a[:], b[:]) }

func sortedKeys(keys []Key) []Key {
	return slices.Compact(slices.SortedFunc(slices.Values(keys), compareKeys))
}

func hasKey(sorted []Key, key Key) bool {
	_, ok := slices.BinarySearchFunc(sorted, key, compareKeys)
	return ok
}

package roster

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/wormhole"
)

// Op is a kind of change. Each changes one member at most.
type Op uint8

const (
	// Add brings in Member, under the number after the highest ever used.
	Add Op = iota + 1
	// Remove takes out the member of Member.Number.
	Remove
	// Replace gives Member.Number's seat to Member's key and wormhole.
	Replace
	// Rejoin ends Stream, which is Member.Number's, and starts a new one at
	// Origin. A member without a journal may order its own with no admin.
	Rejoin
	// SetKeys replaces whichever of Writers, Readers and Admins are not nil.
	SetKeys
	// Waive lets the restart of Epoch go ahead without the Absent members. It is
	// handed to a member directly, since nothing can be ordered at the time.
	Waive
	// Switch turns Features on for good. The first release cannot parse it.
	Switch
)

// Change is a request to alter a roster. It is the message of a log entry of the
// kind atomicbcast.Change, whose result is empty or the reason for its refusal.
type Change struct {
	// Version is that of the roster to alter, so no change works twice.
	Version uint64
	Op      Op

	Member           Member
	Stream           int
	Origin           wormhole.Mark
	Writers, Readers *Access
	Admins           *Admins
	Epoch            uint64
	Absent           []int
	Features         feature.Set

	// Approvals holds the admins' signatures over Statement.
	Approvals []Approval
	// Support holds the members' signatures over SupportStatement, in a Switch. They are
	// collected last, so the admins do not sign them.
	Support Signatures
}

// Approval is one admin's signature.
type Approval struct {
	Admin     Key
	Signature []byte
}

// Statement returns what an admin signs.
func (c *Change) Statement(cluster [32]byte) []byte {
	w := statement("change", cluster)
	c.encodeRequest(&w)
	return w
}

// Approve adds an admin's signature, in place of any earlier one of theirs.
func (c *Change) Approve(cluster [32]byte, key ed25519.PrivateKey) {
	admin := Key(key[ed25519.SeedSize:])
	c.Approvals = slices.DeleteFunc(c.Approvals, func(a Approval) bool { return a.Admin == admin })
	c.Approvals = append(c.Approvals, Approval{Admin: admin, Signature: ed25519.Sign(key, c.Statement(cluster))})
}

// Approvers returns the keys whose approvals verify, admins or not. verify may be nil.
func (c *Change) Approvers(cluster [32]byte, verify Verify) []Key {
	var keys []Key
	statement := c.Statement(cluster)
	for _, a := range c.Approvals {
		if check(a.Admin, statement, a.Signature, verify) {
			keys = append(keys, a.Admin)
		}
	}
	return sortedKeys(keys)
}

// Bytes encodes the change with its approvals.
func (c *Change) Bytes() []byte {
	var w codec.Writer
	c.encodeRequest(&w)
	w.Int(len(c.Approvals))
	for _, a := range c.Approvals {
		w.Fixed(a.Admin[:])
		w.Bytes(a.Signature)
	}
	if c.Op == Switch {
		c.Support.Encode(&w)
	}
	return w
}

func (c *Change) encodeRequest(w *codec.Writer) {
	w.Uint(formatVersion)
	w.Uint(c.Version)
	w.Int(int(c.Op))
	c.Member.encode(w)
	w.Int(c.Stream)
	EncodeMark(w, c.Origin)
	encodeOptional(w, c.Writers, (*Access).encode)
	encodeOptional(w, c.Readers, (*Access).encode)
	encodeOptional(w, c.Admins, (*Admins).encode)
	w.Uint(c.Epoch)
	w.Int(len(c.Absent))
	for _, member := range c.Absent {
		w.Int(member)
	}
	if c.Op == Switch {
		c.Features.Encode(w)
	}
}

// ParseChange decodes what Bytes wrote. The result does not alias b.
func ParseChange(b []byte) (*Change, error) {
	r := codec.NewReader(b)
	r.Version(formatVersion)
	c := &Change{Version: r.Uint(), Op: Op(r.Int(int(Switch))), Member: decodeMember(r), Stream: r.Number(), Origin: DecodeMark(r)}
	c.Writers, c.Readers, c.Admins = decodeOptional(r, decodeAccess), decodeOptional(r, decodeAccess), decodeOptional(r, decodeAdmins)
	c.Epoch = r.Uint()
	for range r.Count(limit.Members) {
		c.Absent = append(c.Absent, r.Number())
	}
	if c.Op == Switch {
		c.Features = feature.Decode(r)
	}
	for range r.Count(limit.Keys) {
		var a Approval
		r.Fixed(a.Admin[:])
		a.Signature = slices.Clone(r.Bytes(ed25519.SignatureSize))
		c.Approvals = append(c.Approvals, a)
	}
	if c.Op == Switch {
		c.Support = DecodeSignatures(r)
	}
	if err := r.Close(); err != nil {
		return nil, fmt.Errorf("not a membership change: %w", err)
	}
	return c, nil
}

// Approved returns nil if enough of the roster's admins signed the change for
// this version of it. verify may be nil.
func (r *Roster) Approved(c *Change, verify Verify) error {
	if len(r.Admins.Keys) == 0 {
		return errors.New("the cluster has no admin keys, so it cannot be changed")
	}
	if c.Version != r.Version {
		return fmt.Errorf("the change was made for roster version %d, and the cluster is at %d: make it again", c.Version, r.Version)
	}
	statement, tried, good := c.Statement(r.Cluster), map[Key]bool{}, 0
	for _, a := range c.Approvals {
		if r.Admins.Has(a.Admin) && !tried[a.Admin] && check(a.Admin, statement, a.Signature, verify) {
			good++
		}
		tried[a.Admin] = true
	}
	if need := max(1, r.Admins.Threshold); good < need {
		return fmt.Errorf("%d of the %d admins that a change needs have signed it: have more of them approve it", good, need)
	}
	return nil
}

// Apply returns the roster after a change, with From and Restarts left for the
// caller to set. It does not look at the approvals.
func (r *Roster) Apply(c *Change) (*Roster, error) {
	next := *r
	next.Version++
	others := slices.DeleteFunc(slices.Clone(r.Members), func(m Member) bool { return m.Number == c.Member.Number })
	if (c.Op == Remove || c.Op == Replace || c.Op == Rejoin) && len(others) == len(r.Members) {
		return nil, fmt.Errorf("there is no member %d", c.Member.Number)
	}
	switch c.Op {
	case Add:
		if c.Member.Number != r.Highest+1 {
			return nil, fmt.Errorf("a new member must take the next unused number, which is %d", r.Highest+1)
		}
		if len(r.Members) >= limit.Members {
			return nil, fmt.Errorf("the cluster has %d members, which is the limit", limit.Members)
		}
		next.Highest++
		return next.seat(r.Members, c.Member)
	case Replace:
		// A successor takes over the number, and so cannot fetch from its predecessor.
		if len(others) == 0 {
			return nil, errors.New("the only member cannot be replaced, as nobody would hold the log: add another, then remove it")
		}
		if old, _ := r.Member(c.Member.Number); bytes.Equal(old.WormholeIdentity, c.Member.WormholeIdentity) {
			return nil, fmt.Errorf("member %d has that wormhole already: enrol a new one, or have it rejoin", old.Number)
		}
		return next.seat(others, c.Member)
	case Remove:
		next.Members = others
		if len(others) == 0 {
			return nil, errors.New("the last member cannot be removed")
		}
	case Rejoin, Switch:
	case SetKeys:
		return next.setKeys(c)
	default:
		return nil, errors.New("this kind of change cannot be ordered")
	}
	return &next, nil
}

func (r *Roster) seat(others []Member, m Member) (*Roster, error) {
	if len(m.Addresses) == 0 {
		return nil, errors.New("the new member has no address")
	}
	for _, other := range others {
		if other.Key == m.Key || bytes.Equal(other.WormholeIdentity, m.WormholeIdentity) {
			return nil, fmt.Errorf("member %d has that node key or wormhole already: enrol the new member on its own host", other.Number)
		}
		if other.Endorsement == m.Endorsement && m.Endorsement != [32]byte{} {
			return nil, fmt.Errorf("members %d and %d would be on one TPM: give each a host of its own", other.Number, m.Number)
		}
	}
	r.Members = append(slices.Clone(others), m)
	slices.SortFunc(r.Members, func(a, b Member) int { return a.Number - b.Number })
	return r, nil
}

func (r *Roster) setKeys(c *Change) (*Roster, error) {
	if c.Writers != nil {
		r.Writers = *c.Writers
	}
	if c.Readers != nil {
		r.Readers = c.Readers
	}
	if c.Admins != nil {
		if c.Admins.Threshold < 1 || c.Admins.Threshold > len(c.Admins.Keys) {
			return nil, fmt.Errorf("a threshold of %d with %d admin keys would allow no further change", c.Admins.Threshold, len(c.Admins.Keys))
		}
		r.Admins = *c.Admins
	}
	return r, nil
}

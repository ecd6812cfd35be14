package roster

import (
	"crypto/ed25519"
	"errors"
	"maps"
	"slices"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Signatures holds node-key signatures over one statement, by member.
type Signatures map[int][]byte

// Signed reports whether signature is that member's over the statement. verify
// may be nil.
func (r *Roster) Signed(member int, statement, signature []byte, verify Verify) bool {
	m, ok := r.Member(member)
	return ok && check(m.Key, statement, signature, verify)
}

// Vouches reports whether f+1 members signed the statement, and so a correct one.
func (r *Roster) Vouches(statement []byte, signatures Signatures, verify Verify) bool {
	good := 0
	for _, m := range r.Members {
		if check(m.Key, statement, signatures[m.Number], verify) {
			good++
		}
	}
	return good >= r.Vouchers()
}

// Vouchers returns f+1.
func (r *Roster) Vouchers() int { return consensus.Faults(len(r.Members)) + 1 }

func check(key Key, statement, signature []byte, verify Verify) bool {
	if verify == nil {
		verify = ed25519.Verify
	}
	return len(signature) == ed25519.SignatureSize && verify(key[:], statement, signature)
}

// statement starts what a key signs. The tag keeps each kind of statement from
// being taken for another, or for a checkpoint.
func statement(tag string, cluster [32]byte) codec.Writer {
	return append(codec.Writer("pawl "+tag+" v1\x00"), cluster[:]...)
}

// SnapshotStatement is what a member signs to vouch for a snapshot's manifest.
func SnapshotStatement(cluster, manifest [32]byte) []byte {
	return append(statement("snapshot", cluster), manifest[:]...)
}

// Encode writes the signatures.
func (s Signatures) Encode(w *codec.Writer) {
	w.Int(len(s))
	for _, member := range slices.Sorted(maps.Keys(s)) {
		w.Int(member)
		w.Bytes(s[member])
	}
}

// DecodeSignatures reads what Encode wrote.
func DecodeSignatures(r *codec.Reader) Signatures {
	s, last := Signatures{}, 0
	for range r.Count(limit.Members) {
		member := r.Number()
		if member <= last {
			r.Fail(errors.New("signers are repeated or out of order"))
		}
		s[member], last = slices.Clone(r.Bytes(ed25519.SignatureSize)), member
	}
	return s
}

package chain

import (
	"crypto/ed25519"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Signature is a member's have: its word that a block is on its disk, with all before it.
type Signature = [ed25519.SignatureSize]byte

// HaveStatement returns what a member signs for a have.
func HaveStatement(cluster [32]byte, run Name, block Point) []byte {
	w := codec.Writer("pawl have v1\x00")
	w.Fixed(cluster[:])
	run.Encode(&w)
	block.Encode(&w)
	return w
}

// Proof is every member's have for one block. The zero value proves nothing.
type Proof struct {
	Point
	// Haves is in the order of the roster.
	Haves []Signature
}

// Valid reports whether all members have signed it for that run.
func (p Proof) Valid(members *roster.Roster, run Name, verify roster.Verify) bool {
	if len(p.Haves) != len(members.Members) {
		return false
	}
	statement := HaveStatement(members.Cluster, run, p.Point)
	for i, m := range members.Members {
		if !members.Signed(m.Number, statement, p.Haves[i][:], verify) {
			return false
		}
	}
	return true
}

// Encode writes the proof.
func (p Proof) Encode(w *codec.Writer) {
	p.Point.Encode(w)
	encodeSignatures(w, p.Haves)
}

// DecodeProof reads what Encode wrote.
func DecodeProof(r *codec.Reader) Proof {
	return Proof{Point: DecodePoint(r), Haves: decodeSignatures(r, limit.Members)}
}

func encodeSignatures(w *codec.Writer, signatures []Signature) {
	w.Int(len(signatures))
	for _, s := range signatures {
		w.Fixed(s[:])
	}
}

func decodeSignatures(r *codec.Reader, most int) (signatures []Signature) {
	for range r.Count(most) {
		var s Signature
		r.Fixed(s[:])
		signatures = append(signatures, s)
	}
	return signatures
}

package chain

import (
	"fmt"

	"github.com/pawl-bft/pawl/internal/format/codec"
)

// MaxDepth bounds how many blocks may be under way in a run.
const MaxDepth = 8

// Ack is what a member tells all others during a run. Its first has no haves, and says
// that it has seen the run open.
type Ack struct {
	Run Name
	// Haves holds those for the blocks from First on. A member signs every block, or
	// members that sync at different times would have no signed block in common.
	First uint64
	Haves []Signature
	// Lock is the last block that it has locked. It needs no signature, as it convinces
	// only the receiver, over an authenticated link.
	Lock Point
}

// Bytes encodes the ack.
func (a Ack) Bytes() []byte {
	var w codec.Writer
	w.Uint(version)
	a.Run.Encode(&w)
	w.Uint(a.First)
	encodeSignatures(&w, a.Haves)
	a.Lock.Encode(&w)
	return w
}

// ParseAck decodes what Bytes wrote.
func ParseAck(b []byte) (Ack, error) {
	r := codec.NewReader(b)
	r.Version(version)
	a := Ack{Run: DecodeName(r), First: r.Uint(), Haves: decodeSignatures(r, MaxDepth), Lock: DecodePoint(r)}
	if err := r.Close(); err != nil {
		return Ack{}, fmt.Errorf("not an ack: %w", err)
	}
	return a, nil
}

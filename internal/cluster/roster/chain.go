package roster

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/codec"
)

// MaxHandoverSize bounds an encoded handover.
const MaxHandoverSize = 2 << 20

// Handover is a roster that f+1 members of the one before have signed.
type Handover struct {
	Roster     *Roster
	Signatures Signatures
}

// Statement returns what the previous roster's members sign to hand over to r.
func (r *Roster) Statement() []byte {
	w := statement("handover", r.Cluster)
	r.Encode(&w)
	return w
}

// Bytes encodes the handover.
func (h Handover) Bytes() []byte {
	var w codec.Writer
	h.Roster.Encode(&w)
	h.Signatures.Encode(&w)
	return w
}

// ParseHandover decodes what Bytes wrote, and checks no signature.
func ParseHandover(b []byte) (Handover, error) {
	if len(b) > MaxHandoverSize {
		return Handover{}, fmt.Errorf("a handover of %d bytes, where the limit is %d", len(b), MaxHandoverSize)
	}
	r := codec.NewReader(b)
	h := Handover{Roster: Decode(r), Signatures: DecodeSignatures(r)}
	if err := r.Close(); err != nil {
		return Handover{}, fmt.Errorf("not a handover: %w", err)
	}
	return h, nil
}

// Chain is the first roster and the verified handovers since. Element v holds
// version v. It is never changed in place, so it may be shared.
type Chain []Handover

// NewChain returns the chain of a cluster that has not changed.
func NewChain(first *Roster) Chain { return Chain{{Roster: first}} }

// Latest returns the newest roster.
func (c Chain) Latest() *Roster { return c[len(c)-1].Roster }

// At returns the roster whose members sign the checkpoint of that size, as far
// as this chain knows.
func (c Chain) At(size uint64) *Roster {
	i := len(c) - 1
	for i > 0 && c[i].Roster.From >= size {
		i--
	}
	return c[i].Roster
}

// Removed returns the numbers that only earlier rosters have, in rising order.
func (c Chain) Removed() []int {
	removed := []int{}
	for _, h := range c {
		for _, m := range h.Roster.Members {
			if _, seated := c.Latest().Member(m.Number); !seated && !slices.Contains(removed, m.Number) {
				removed = append(removed, m.Number)
			}
		}
	}
	slices.Sort(removed)
	return removed
}

// Extend returns the chain with the next handover. verify may be nil.
func (c Chain) Extend(h Handover, verify Verify) (Chain, error) {
	last := c.Latest()
	switch {
	case h.Roster.Cluster != last.Cluster:
		return nil, errors.New("the handover belongs to another cluster")
	case h.Roster.Version != last.Version+1 || h.Roster.From <= last.From:
		return nil, fmt.Errorf("roster version %d does not follow version %d", h.Roster.Version, last.Version)
	case !last.Vouches(h.Roster.Statement(), h.Signatures, verify):
		return nil, fmt.Errorf("roster version %d lacks the signatures of %d members of version %d", h.Roster.Version, last.Vouchers(), last.Version)
	}
	return append(slices.Clip(c), h), nil
}

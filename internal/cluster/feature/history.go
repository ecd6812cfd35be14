package feature

import (
	"math"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/codec"
)

const historyVersion = 1

// History says which features were on at each index of a log. It is sorted by index, and
// never changed in place. No feature is on before its first element.
type History []Since

// Since gives all the features that are on from an index.
type Since struct {
	Index uint64
	On    Set
}

// At returns the features under which the entry at an index ran.
func (h History) At(index uint64) Set {
	for _, s := range slices.Backward(h) {
		if s.Index <= index {
			return s.On
		}
	}
	return nil
}

// Latest returns the features that are on in the end.
func (h History) Latest() Set { return h.At(math.MaxUint64) }

// With returns the history with more features on from an index, which is not before its last.
func (h History) With(index uint64, more Set) History {
	if len(more.Without(h.Latest())) == 0 {
		return h
	}
	return append(slices.Clip(h), Since{Index: index, On: h.Latest().With(more)})
}

// Bytes encodes the history. An empty one takes no bytes.
func (h History) Bytes() []byte {
	if len(h) == 0 {
		return nil
	}
	var w codec.Writer
	w.Uint(historyVersion)
	w.Int(len(h))
	for _, s := range h {
		w.Uint(s.Index)
		s.On.Encode(&w)
	}
	return w
}

// ParseHistory undoes Bytes.
func ParseHistory(b []byte) (h History, err error) {
	if len(b) == 0 {
		return nil, nil
	}
	r := codec.NewReader(b)
	r.Version(historyVersion)
	previous := uint64(0)
	for range r.Count(MaxCount) {
		s := Since{Index: r.Uint(), On: Decode(r)}
		r.Require(s.Index >= previous, "switches are out of order")
		h, previous = append(h, s), s.Index
	}
	return h, r.Close()
}

package replica

import (
	"cmp"
	"errors"
	"slices"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Result's errors.
var (
	ErrResultGone     = errors.New("the result is no longer held")
	ErrResultTooLarge = errors.New("the result is too large")
	ErrDiverged       = errors.New("this member's state has diverged, so it gives no results: see `pawl status`")
)

// Result returns the result of the command or change at index, which must have
// been applied, if it was that session's message of that sequence.
func (r *Replica) Result(session atomicbcast.Session, sequence, index uint64) ([]byte, error) {
	if r.Finding().Wrong() {
		return nil, ErrDiverged
	}
	i, ok := slices.BinarySearchFunc(r.results.kept, index, func(e result, index uint64) int { return cmp.Compare(e.index, index) })
	if !ok {
		return nil, ErrResultGone
	}
	switch e := r.results.kept[i]; {
	case e.client != session.Client || e.nonce != session.Nonce || e.sequence != sequence:
		return nil, ErrResultGone
	case e.withheld:
		return nil, ErrResultTooLarge
	default:
		return e.data, nil
	}
}

// results holds the latest results, sorted by index, so that a retry gets the
// same answer from every member. It is part of the snapshot.
type results struct {
	kept []result
	size int
}

type result struct {
	index, nonce, sequence uint64
	client                 atomicbcast.ClientKey
	data                   []byte
	withheld               bool
}

func (rs *results) add(b atomicbcast.Delivery, data []byte) {
	e := result{index: b.Index, nonce: b.Session.Nonce, sequence: b.Sequence, client: b.Session.Client}
	e.withheld = len(data) > app.MaxResultSize
	if !e.withheld {
		// A copy, so that a result does not pin or follow the application's memory.
		e.data = slices.Clone(data)
	}
	// An instance's changes are applied after its commands, whatever their indexes.
	i := len(rs.kept)
	for i > 0 && rs.kept[i-1].index > e.index {
		i--
	}
	rs.kept, rs.size = slices.Insert(rs.kept, i, e), rs.size+len(e.data)
	for len(rs.kept) > limit.Results || rs.size > limit.ResultBytes {
		rs.size -= len(rs.kept[0].data)
		rs.kept[0] = result{}
		rs.kept = rs.kept[1:]
	}
}

func (rs *results) write(w *codec.Writer) {
	w.Int(len(rs.kept))
	for _, e := range rs.kept {
		w.Uint(e.index)
		w.Fixed(e.client[:])
		w.Uint(e.nonce)
		w.Uint(e.sequence)
		w.Bool(e.withheld)
		w.Bytes(e.data)
	}
}

func (rs *results) restore(r *codec.Reader) {
	for range r.Count(limit.Results) {
		e := result{index: r.Uint()}
		r.Fixed(e.client[:])
		e.nonce, e.sequence, e.withheld, e.data = r.Uint(), r.Uint(), r.Bool(), slices.Clone(r.Bytes(app.MaxResultSize))
		rs.kept, rs.size = append(rs.kept, e), rs.size+len(e.data)
	}
}

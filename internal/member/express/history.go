package express

import (
	"maps"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/member/express/chain"
)

// History is the replicated state: a function of the decisions alone, and part of every
// snapshot. It holds no signature, as members may hold different ones. The zero value is
// that of a cluster that has had no run.
type History struct {
	epoch uint64
	// runs counts those that have opened, and last is the After of the latest.
	runs, last uint64
	// head is the last delivered block.
	head chain.Point
	// readies holds the nonces of the readies that cuts have covered, by member. They are
	// for the next run, or for the open one.
	readies map[int]uint64
	// open is nil between runs.
	open *opening
}

// opening is where a run began.
type opening struct {
	base chain.Point
	log  ledger.Checkpoint
}

// term is what a remark must name to count: the open run, or what a ready names.
func (h *History) term() chain.Name { return chain.Name{Epoch: h.epoch, After: h.last} }

// enter lets the readies of an earlier epoch lapse.
func (h *History) enter(epoch uint64) {
	if epoch != h.epoch {
		h.epoch, h.readies = epoch, nil
	}
}

// Head returns the last delivered block.
func (h *History) Head() chain.Point { return h.head }

// Encode writes the history, for a snapshot.
func (h *History) Encode(w *codec.Writer) {
	w.Uint(h.epoch)
	w.Uint(h.runs)
	w.Uint(h.last)
	h.head.Encode(w)
	w.Int(len(h.readies))
	for _, member := range slices.Sorted(maps.Keys(h.readies)) {
		w.Int(member)
		w.Uint(h.readies[member])
	}
	w.Bool(h.open != nil)
	if h.open != nil {
		h.open.base.Encode(w)
		w.Uint(h.open.log.Size)
		w.Fixed(h.open.log.Root[:])
	}
}

// DecodeHistory reads what Encode wrote.
func DecodeHistory(r *codec.Reader) *History {
	h := &History{epoch: r.Uint(), runs: r.Uint(), last: r.Uint(), head: chain.DecodePoint(r), readies: map[int]uint64{}}
	for range r.Count(limit.Members) {
		member := r.Number()
		h.readies[member] = r.Uint()
	}
	if r.Bool() {
		h.open = &opening{base: chain.DecodePoint(r), log: ledger.Checkpoint{Size: r.Uint()}}
		r.Fixed(h.open.log.Root[:])
		r.Require(h.runs > 0 && h.open.base.Number <= h.head.Number, "a run that has not opened")
	}
	return h
}

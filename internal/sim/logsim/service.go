package logsim

import (
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
)

// waiting is a client's batch that has no receipt yet.
type waiting struct {
	client int
	batch  *atomicbcast.Batch
	atomicbcast.Placement
}

func (h *host) submit(client int, b *atomicbcast.Batch) {
	if h.replica == nil || (h.liar != nil && h.liar.swallows(client, b)) {
		return
	}
	placement, err := h.replica.Submit(b)
	if err != nil {
		return
	}
	h.waiting = slices.DeleteFunc(h.waiting, func(w waiting) bool { return w.batch == b })
	h.waiting = append(h.waiting, waiting{client, b, placement})
	h.wake()
}

// answer gives a receipt for each batch that the cosigned checkpoint covers.
func (h *host) answer(decisions []*atomicbcast.Decision) {
	for _, d := range decisions {
		for _, b := range d.Batches {
			for i, w := range h.waiting {
				if w.batch.BatchHeader == b.BatchHeader && (b.Verdict == atomicbcast.Ordered || b.Verdict == atomicbcast.Repeated) {
					h.waiting[i].Placement = b.Placement
				}
			}
		}
	}
	h.waiting = slices.DeleteFunc(h.waiting, func(w waiting) bool {
		placed := w.Verdict == atomicbcast.Ordered || w.Verdict == atomicbcast.Repeated
		if !placed || w.Index >= h.cosigned.Size {
			return w.Verdict == atomicbcast.Stale
		}
		h.front.Send(h.party, w.client, exchange{w.batch, h.receipt(w.Index, w.batch.Len())})
		return true
	})
}

func (h *host) receipt(index uint64, count int) *receipt {
	r := &receipt{index: index, chain: h.replica.Chain()}
	tree := h.replica.Log().Tree()
	if index < max(tree.First(), h.replica.Store().Base().Size) {
		return r
	}
	proof, err := tree.ProveRange(index, uint64(count), h.cosigned.Size)
	if h.excused(err) {
		return r
	}
	// The tree hears of pruning a moment after the store has done it.
	if h.liar == nil && tree.First() == h.replica.Store().Base().Size {
		if err == nil {
			err = h.cosigned.VerifyRange(index, h.oracle.leaves[index:index+uint64(count)], proof)
		}
		if err != nil {
			h.Fail("receipt", "member %d cannot prove entry %d in a log of %d: %v", h.number, index, h.cosigned.Size, err)
		}
	}
	r.note, r.proof = h.cosigned.Note, proof
	if h.liar != nil && h.liar.does(falseReplies) {
		r.index += h.Rand.Uint64N(2)
	}
	return r
}

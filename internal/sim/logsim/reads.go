package logsim

import (
	"slices"

	"github.com/pawl-bft/pawl/internal/sim"
)

// checkFresh fails if a reader that hears from every correct member could miss an
// acknowledged entry. One of them must show the entry, or admit that it may lag.
func (o *oracle) checkFresh() {
	version := o.admin.chain().Latest().Version
	alerts := func(h *host) bool {
		return h.liar == nil && h.joined <= version && (!h.settled || h.cosigned.Size >= o.acknowledgedSize)
	}
	if !slices.ContainsFunc(o.hosts, alerts) {
		o.Fail("fresh read", "a client has a receipt for %d entries, and every correct member gives a smaller head as settled", o.acknowledgedSize)
	}
}

// published notes what the member now tells readers.
func (o *oracle) published(h *host) {
	size, known := h.replica.Horizon()
	if held := h.replica.Log().Tree().Size(); known && held < h.promises.size {
		o.Fail("durability", "member %d signed a checkpoint of %d entries, and tells readers that the log ends at %d", h.number, h.promises.size, held)
	}
	h.settled = known && h.cosigned.Size >= size
	if h.settled && h.cosigned.Size < o.acknowledgedSize {
		o.checkFresh()
	}
}

// barrier is one that a reader waits for at a member.
type barrier struct {
	ticket uint64
	// size is how much had been acknowledged when it was asked for.
	size uint64
}

// planBarriers has readers ask for a few, some of them just after an acknowledgement.
func (r *run) planBarriers() {
	for range sim.Pick(r.World, 0, 0, 1, 3) {
		r.After(r.Between(0, r.Storm()), r.askBarrier)
	}
	r.eagerReads = sim.Pick(r.World, 0, 0, 2)
}

func (r *run) askBarrier() {
	h := sim.Pick(r.World, r.seated()...)
	if h.replica == nil {
		return
	}
	if ticket, err := h.replica.Barrier(); err == nil {
		h.barriers = append(h.barriers, barrier{ticket, r.oracle.acknowledgedSize})
		h.wake()
	}
}

// passed checks the barriers up to a ticket.
func (o *oracle) passed(h *host, ticket uint64) {
	for len(h.barriers) > 0 && h.barriers[0].ticket <= ticket {
		o.Count("barrier passed")
		if size := h.replica.Log().Tree().Size(); size < h.barriers[0].size {
			o.Fail("fresh read", "member %d passes a barrier with %d entries, and %d were acknowledged before it", h.number, size, h.barriers[0].size)
		}
		h.barriers = h.barriers[1:]
	}
}

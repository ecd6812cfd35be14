package logsim

import (
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/sim"
)

// withholding is how the liars of one run keep their signatures from other members.
// They still use them, in receipts and in snapshot offers, so they can prove what no
// correct member can.
type withholding struct {
	// from is when they begin, and victims lists the parties that get no signatures.
	from    time.Time
	victims []int
	// quits has them send nothing more, once a member has taken up a snapshot offer.
	quits, quit bool
	// flaps is how many more times a link breaks just after it has carried a request
	// for a chunk.
	flaps int
}

func (r *run) drawWithholding() *withholding {
	return &withholding{
		from:    r.Now().Add(r.Between(0, sim.Pick(r.World, 0, r.Storm()))),
		victims: r.Choose(sim.Pick(r.World, r.Nodes, r.Nodes, 1+r.Rand.IntN(r.Nodes))),
		quits:   r.Chance(0.7),
		flaps:   r.Rand.IntN(3),
	}
}

// withhold takes the signatures out of a message, and reports whether to send the rest.
func (l *liar) withhold(to *host, m *wire.MemberMessage) bool {
	w := l.withholding
	if w.quit || m.GetChunk() != nil {
		return false
	}
	if l.Now().Before(w.from) || (to.joined == 0 && !slices.Contains(w.victims, to.party)) {
		return true
	}
	if r := m.GetReport(); r != nil {
		l.Count("liar: signatures withheld")
		r.Checkpoint, r.Snapshots, r.Handover = nil, nil, nil
	}
	kind := m.GetRecord().GetKind()
	return m.GetCheckpoint() == nil && kind != wire.Record_KIND_CHECKPOINT && kind != wire.Record_KIND_HANDOVER
}

// overhearChunkPull runs when a member has begun to fetch a snapshot. It has then
// asked its correct peers for chunks too.
func (l *liar) overhearChunkPull(from *host) {
	w := l.withholding
	w.quit = w.quits
	if w.flaps == 0 {
		return
	}
	w.flaps--
	for _, link := range slices.Clone(from.links) {
		if link.peer.liar == nil {
			l.Count("transfer: link broken")
			from.hangUp(link.peer)
			from.wake()
		}
	}
}

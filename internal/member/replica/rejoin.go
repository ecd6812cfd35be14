package replica

import (
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/wormhole"
)

// rejoin is this member's request for a new stream. It has no stream to put that
// in, so it hands it to the others, as a client would.
type rejoin struct {
	batch  *atomicbcast.Batch
	stream int
	origin wormhole.Mark
	again  time.Time
}

// gap returns where the wormhole stands, if the own stream cannot go on from
// there and the member may start a new one by itself.
func (r *Replica) gap() (wormhole.Mark, bool) {
	if s := &r.signer; s.gap && s.mark != nil && s.draft == nil && !journaled(*s.mark) && *s.mark != r.ownHead().Mark {
		return *s.mark, true
	}
	return wormhole.Mark{}, false
}

func (r *Replica) stepRejoin() {
	origin, ok := r.gap()
	q := &r.rejoin
	if !ok {
		return
	}
	if q.batch == nil || q.stream != r.seating.own || q.origin != origin || r.core.Lookup(q.batch.BatchHeader).Verdict != atomicbcast.Ordered {
		session := atomicbcast.Session{Client: r.cfg.Key, Nonce: origin.ID ^ uint64(r.seating.own)<<32, Since: r.core.Size()}
		change := rejoinChange(r.cfg.Member, r.seating.own, origin).Bytes()
		batch, err := atomicbcast.NewBatch(r.cluster, atomicbcast.BatchHeader{Session: session, Kind: atomicbcast.Change}, [][]byte{change}, r.cfg.Sign)
		if r.fail(err); err != nil {
			return
		}
		*q = rejoin{batch: batch, stream: r.seating.own, origin: origin, again: q.again}
	}
	if r.due(q.again) {
		q.again = r.now.Add(r.timeouts(2))
		r.wake(q.again)
		r.broadcast(parcel(wire.Record_KIND_REJOIN, q.batch.Bytes()))
	}
}

// rejoinReceived carries a peer's rejoin.
func (r *Replica) rejoinReceived(p *peer, body []byte) {
	b, err := atomicbcast.ParseBatch(body)
	if err != nil || b.Kind != atomicbcast.Change || !r.authentic([]*atomicbcast.Batch{b})[0] || r.core.Lookup(b.BatchHeader).Verdict != atomicbcast.Ordered {
		return
	}
	entries, _ := atomicbcast.BatchEntries(body) // It has just parsed.
	for e := range entries {
		if c, ok := r.ownRejoin(e.Client, e.Data); ok && c.Member.Number == p.number {
			_, _ = r.Submit(b) // The peer asks again.
		}
	}
}

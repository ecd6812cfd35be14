package replica

import (
	"iter"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/peers"
)

// Receive takes a message from a linked member. Kinds that it does not know are
// ignored, so that later releases can add some.
func (r *Replica) Receive(from int, m Message) {
	p := r.peers.Get(from)
	if p == nil || r.err != nil {
		return
	}
	if m.frame != nil {
		r.offer(*m.frame)
		return
	}
	answer := func(envelopes iter.Seq[wire.Envelope]) {
		r.out.Serve = append(r.out.Serve, Answer{To: from, Envelopes: envelopes})
	}
	switch kind := m.header.GetKind().(type) {
	case *wire.MemberMessage_Report:
		r.reported(p, kind.Report)
	case *wire.MemberMessage_Checkpoint:
		r.cosigned(r.checkpoints.Signed(from, kind.Checkpoint))
	case *wire.MemberMessage_Record:
		r.receiveRecord(p, kind.Record.GetKind(), m.body)
	case *wire.MemberMessage_Frame:
		r.mend(m.unverified())
	case *wire.MemberMessage_SnapshotOffer:
		r.transfer.offered(from, kind.SnapshotOffer, m.body)
		r.divergence.offered(from, kind.SnapshotOffer, m.body)
	case *wire.MemberMessage_Chunk:
		r.transfer.received(from, kind.Chunk, m.body)
	case *wire.MemberMessage_Pull:
		if mayFollow(p, r.epochs.Features()) {
			answer(serveFrames(r.log, kind.Pull))
		}
	case *wire.MemberMessage_SnapshotPull:
		answer(serveOffer(r.log, r.vouching.Newest()))
	case *wire.MemberMessage_ChunkPull:
		answer(serveChunk(r.log, kind.ChunkPull))
	}
}

// receiveRecord takes a signed record. Checking one can keep the replica busy for
// milliseconds, so after one that was of no use, the peer's next ones of that kind are
// dropped for a while. Our reports make it send again what we lack.
func (r *Replica) receiveRecord(p *peers.Peer, kind wire.Record_Kind, body []byte) {
	if !p.MaySend(kind, r.now) {
		return
	}
	useful := false
	switch kind {
	case wire.Record_KIND_CHECKPOINT:
		useful = r.adopt(body)
	case wire.Record_KIND_HANDOVER:
		h, err := roster.ParseHandover(body)
		useful = err == nil && r.addHandover(h)
	case wire.Record_KIND_RESTART:
		s, err := roster.ParseSignedRestart(body)
		useful = err == nil && r.receiveRestart(s)
	case wire.Record_KIND_WAIVER:
		if c, err := roster.ParseChange(body); err == nil {
			e, _ := r.restart.WaiverPassedOn(r.restartView(), c) // Nobody waits to hear why not.
			r.restarted(e)
			useful = e.Save
		}
	case wire.Record_KIND_REJOIN:
		r.carryRejoin(p.Number, body)
	case wire.Record_KIND_UNSPECIFIED:
	}
	if !useful {
		p.Ignore(kind, r.now.Add(r.cfg.Timeout/2))
	}
}

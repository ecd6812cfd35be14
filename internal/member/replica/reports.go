package replica

import (
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/epoch"
	"github.com/pawl-bft/pawl/internal/member/peers"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vouching"
	"github.com/pawl-bft/pawl/rbcast"
)

// A report repeats all that others need to know of this member, so no message ever has
// to be sent again.

// Connected reports a new link to a member.
func (r *Replica) Connected(member int) {
	r.Disconnected(member)
	r.peers.Add(member)
	r.reportDue = true
}

// Disconnected reports the end of a link.
func (r *Replica) Disconnected(member int) {
	r.peers.Remove(member)
	r.core.Streams().Disconnected(member)
	r.checkpoints.Lost(member)
	r.restart.Lost(member)
	r.transfer.Lost(member)
	r.divergence.Lost(member)
}

func (r *Replica) stepReport() {
	if !r.reportDue || len(r.peers) == 0 {
		return
	}
	r.reportDue = false
	report := &wire.Report{
		Holdings:    holdings(r.epochs, r.store, r.peers),
		Epoch:       r.epochs.Epoch(),
		Decided:     r.core.Decided(),
		Durable:     new(r.disk.durable),
		LastRestart: r.epochs.LastRestart(),
		Pruned:      r.store.Base().Instance,
		Cosigned:    r.checkpoints.Cosigned().Size,
		Roster:      r.records.Chain.Latest().Version,
		Checkpoint:  r.checkpoints.Latest(),
		Snapshots:   r.vouching.Own(),
		Finding:     wire.Report_Finding(r.Finding().Kind),
		Handover:    r.records.ownSignature(),
		DiskFull:    r.disk.full,
		Folder:      r.doubt.Report(),
		Blackout:    r.restart.Report(r.restartView()),
	}
	if chosen := r.transfer.Chosen(); chosen != nil {
		report.Fetching = chosen.Manifest.Instance
	}
	r.broadcast(seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Report{Report: report}}, nil))
}

// holdings lists the streams of this epoch, and of those that peers are still in.
func holdings(table *epoch.Table, held *store.Store, linked peers.List) (list []*wire.Holding) {
	epochs := []uint64{table.Epoch()}
	for _, p := range linked {
		if p.Report != nil && !slices.Contains(epochs, p.Report.GetEpoch()) {
			epochs = append(epochs, p.Report.GetEpoch())
		}
	}
	for s := range table.Streams() {
		if slices.ContainsFunc(epochs, s.In) {
			pruned := max(1, held.FirstPosition(s.Number)) - 1
			list = append(list, &wire.Holding{Stream: uint32(s.Number), Pruned: pruned, Last: held.LastPosition(s.Number)})
		}
	}
	return list
}

// reported takes a report, and answers with any record that it shows the peer
// to lack.
func (r *Replica) reported(p *peers.Peer, report *wire.Report) {
	if len(report.GetHoldings()) > limit.Members*limit.Members || len(report.GetSnapshots()) > vouching.Pending {
		return
	}
	if p.Report == nil || p.Report.GetEpoch() != report.GetEpoch() {
		// A peer in an earlier epoch must hear what this member holds of that epoch's streams.
		r.reportDue = r.reportDue || report.GetEpoch() < r.epochs.Epoch()
	}
	first := p.Report == nil
	p.Report = report
	if on := r.epochs.Features(); first && len(on) > 0 {
		r.reportDue = true // It has been pushed no frame so far.
		if p.FirstRelease() {
			r.out.Note(step.Warning, "member %d runs a release that lacks %v, and gets no frames: upgrade it", p.Number, on)
		}
	}
	announce(r.core, p)
	r.cosigned(r.checkpoints.Signed(p.Number, report.GetCheckpoint()))
	r.storeVouchers(r.vouching.Heard(p))
	if r.records.handover != nil {
		r.records.handover.Heard(p)
	}

	if waiver := r.restart.Heard(r.restartView(), p.Number, report); waiver != nil {
		r.send(p.Number, recordEnvelope(wire.Record_KIND_WAIVER, waiver.Bytes()))
	}
	if chain := r.records.Chain; report.GetRoster() < chain.Latest().Version {
		r.send(p.Number, recordEnvelope(wire.Record_KIND_HANDOVER, chain[report.GetRoster()+1].Bytes()))
	}
	// The restart goes before the checkpoint, which would let a latched peer go on.
	record, lacks := r.records.NextRestart(report.GetLastRestart())
	if p.FirstRelease() {
		// The first release does not report its last restart, and takes only that of its epoch.
		record, lacks = r.records.SignedRestart(report.GetEpoch())
	}
	if lacks {
		r.send(p.Number, recordEnvelope(wire.Record_KIND_RESTART, record.Bytes()))
	}
	if cosigned := r.checkpoints.Cosigned(); report.GetCosigned() < cosigned.Size {
		r.send(p.Number, recordEnvelope(wire.Record_KIND_CHECKPOINT, cosigned.Note))
	}
}

// announce tells the core which frames a peer claims to hold.
func announce(core *atomicbcast.Machine, p *peers.Peer) {
	claims := make([]rbcast.Holding, len(p.Report.GetHoldings()))
	for i, h := range p.Report.GetHoldings() {
		claims[i] = rbcast.Holding{Sender: wire.Int(h.GetStream()), Pruned: h.GetPruned(), Last: h.GetLast()}
	}
	core.Streams().Announced(p.Number, claims)
}

package replica

import (
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/rbcast"
)

// peer is what is known of a linked member. All of it is that member's own claim.
type peer struct {
	number int
	// report is its latest, or nil.
	report *wire.Report
	// signatures holds its latest checkpoint signatures, oldest first.
	signatures []*wire.Signature
	blackout   peerBlackout
	// parcels says, by kind, when its next one may be looked at.
	parcels [wire.Record_KIND_REJOIN + 1]time.Time
}

// gossip sends reports. A report repeats all that others need to know of this
// member, so no message ever has to be sent again.
type gossip struct {
	due bool
}

// Connected reports a new link to a member.
func (r *Replica) Connected(member int) {
	r.Disconnected(member)
	i, _ := r.findPeer(member)
	r.peers = slices.Insert(r.peers, i, &peer{number: member})
	r.gossip.due = true
}

// Disconnected reports the end of a link.
func (r *Replica) Disconnected(member int) {
	if i, ok := r.findPeer(member); ok {
		r.peers = slices.Delete(r.peers, i, i+1)
		r.core.Streams().Disconnected(member)
	}
}

func (r *Replica) findPeer(member int) (int, bool) {
	return slices.BinarySearchFunc(r.peers, member, func(p *peer, member int) int { return p.number - member })
}

func (r *Replica) peer(member int) *peer {
	if i, ok := r.findPeer(member); ok {
		return r.peers[i]
	}
	return nil
}

func (r *Replica) send(to int, e wire.Envelope) {
	r.out.Send = append(r.out.Send, Outgoing{To: to, Envelope: e})
}

func (r *Replica) broadcast(e wire.Envelope) {
	for _, p := range r.peers {
		r.send(p.number, e)
	}
}

func (r *Replica) stepGossip() {
	if !r.gossip.due || len(r.peers) == 0 {
		return
	}
	r.gossip.due = false
	report := &wire.Report{
		Holdings:   r.holdings(),
		Epoch:      r.seating.epoch,
		Decided:    r.core.Decided(),
		Pruned:     r.store.Base().Instance,
		Fetching:   r.transfer.manifest.Instance,
		Cosigned:   r.checkpoints.cosigned.Size,
		Roster:     r.records.chain.Latest().Version,
		Checkpoint: r.checkpoints.latest,
		Snapshots:  r.snapshots.endorsements(r.cfg.Member),
		Handover:   r.records.handover,
		Blackout:   r.blackoutReport(),
	}
	r.broadcast(seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Report{Report: report}}, nil))
}

// holdings lists the streams of this epoch, and of those that peers are still in.
func (r *Replica) holdings() []*wire.Holding {
	epochs := []uint64{r.seating.epoch}
	for _, p := range r.peers {
		if p.report != nil && !slices.Contains(epochs, p.report.GetEpoch()) {
			epochs = append(epochs, p.report.GetEpoch())
		}
	}
	var holdings []*wire.Holding
	for _, s := range r.seating.streams {
		if slices.ContainsFunc(epochs, s.in) {
			pruned := max(1, r.store.FirstPosition(s.number)) - 1
			holdings = append(holdings, &wire.Holding{Stream: uint32(s.number), Pruned: pruned, Last: r.store.LastPosition(s.number)})
		}
	}
	return holdings
}

// reported takes a report, and answers with any record that it shows the peer
// to lack.
func (r *Replica) reported(p *peer, report *wire.Report) {
	if len(report.GetHoldings()) > limit.Members*limit.Members || len(report.GetSnapshots()) > pendingSnapshots {
		return
	}
	if p.report == nil || p.report.GetEpoch() != report.GetEpoch() {
		r.gossip.due = r.gossip.due || report.GetEpoch() < r.seating.epoch
	}
	p.report = report
	r.announce(p)
	r.checkpointSigned(p, report.GetCheckpoint())
	r.snapshotsEndorsed(p)
	r.handoverEndorsed(p)
	r.blackoutReported(p)

	if chain := r.records.chain; report.GetRoster() < chain.Latest().Version {
		r.send(p.number, parcel(wire.Record_KIND_HANDOVER, chain[report.GetRoster()+1].Bytes()))
	}
	if cosigned := r.checkpoints.cosigned; report.GetCosigned() < cosigned.Size {
		r.send(p.number, parcel(wire.Record_KIND_CHECKPOINT, cosigned.Note))
	}
	if restart, ok := r.records.signedRestart(report.GetEpoch()); ok {
		r.send(p.number, parcel(wire.Record_KIND_RESTART, restart.Bytes()))
	}
}

func (r *Replica) announce(p *peer) {
	holdings := make([]rbcast.Holding, len(p.report.GetHoldings()))
	for i, h := range p.report.GetHoldings() {
		holdings[i] = rbcast.Holding{Sender: number(h.GetStream()), Pruned: h.GetPruned(), Last: h.GetLast()}
	}
	r.core.Streams().Announced(p.number, holdings)
}

// claims reports whether the peer says that it holds a stream up to position.
func (p *peer) claims(stream int, position uint64) bool {
	return slices.ContainsFunc(p.report.GetHoldings(), func(h *wire.Holding) bool {
		return number(h.GetStream()) == stream && h.GetLast() >= position
	})
}

// countPeers counts the peers that have reported and that match.
func (r *Replica) countPeers(match func(*peer) bool) int {
	n := 0
	for _, p := range r.peers {
		if p.report != nil && match(p) {
			n++
		}
	}
	return n
}

package replica

import (
	"bytes"
	"crypto/sha256"
	"slices"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/wormhole"
)

// blackout agrees on a restart when more than f streams have gaps, so that no
// rejoin can be ordered.
//
// Members take no more batches, cast the votes that they still can, and exchange
// frames until all have read the same. Then the first member latches a restart,
// and the others latch that one: they store it, and decide nothing more. A member
// signs once all have latched it, and signs one per epoch. So a restart that all
// have signed can undo no decision.
//
// A node key can tell two stories, so a liar can make members latch different
// restarts. But then none of them signs, and a waiver for the liar frees them.
type blackout struct {
	// proposal is the restart that this member would sign, and heads a hash of
	// what it has read.
	proposal *roster.Restart
	heads    []byte
	waiver   *roster.Change
}

// peerBlackout is a peer's proposal, and its signature if that is good.
type peerBlackout struct {
	restart              *roster.Restart
	statement, signature []byte
}

// inEpoch returns the member's peer if it has last reported this epoch.
func (r *Replica) inEpoch(member int) *peer {
	if p := r.peer(member); p != nil && p.report != nil && p.report.GetEpoch() == r.seating.epoch {
		return p
	}
	return nil
}

// gaps lists the new streams that members ask for.
func (r *Replica) gaps() []roster.NewStream {
	var gaps []roster.NewStream
	for _, m := range r.seating.roster().Members {
		origin, ok := r.gap()
		if m.Number != r.cfg.Member {
			p := r.inEpoch(m.Number)
			if ok = p != nil && p.report.GetBlackout() != nil && p.report.GetBlackout().Gap != nil; ok {
				origin = wormhole.Mark{ID: p.report.GetBlackout().GetGap()}
			}
		}
		if ok && !r.waived(m.Number) && r.mayStartAlone(m.Number, origin) {
			gaps = append(gaps, roster.NewStream{Member: m.Number, Origin: origin})
		}
	}
	return gaps
}

func (r *Replica) latched() bool {
	return r.records.latch != nil && r.records.latch.Epoch == r.seating.epoch
}

func (r *Replica) signedRestart() bool { return r.latched() && len(r.records.latch.Signatures) > 0 }

// committed reports whether this member will sign its latch once all others have
// latched it. A latch from before the latest waiver is under review.
func (r *Replica) committed() bool {
	return r.signedRestart() || (r.latched() && absent(r.records.latch.Waiver) == absent(r.blackout.waiver))
}

// committed is the same for a peer, under the own waiver.
func (p *peer) committed(waiver *roster.Change) bool {
	b := p.report.GetBlackout()
	return p.blackout.signature != nil || (p.blackout.restart != nil && b.GetLatched() && number(b.GetWaived()) == absent(waiver))
}

// noQuorum reports whether that many gaps, with the waived, stop all ordering.
func (r *Replica) noQuorum(gaps int) bool {
	return gaps > 0 && gaps+absent(r.blackout.waiver) > consensus.Faults(len(r.seating.roster().Members))
}

func (r *Replica) inBlackout() bool { return r.latched() || r.noQuorum(len(r.gaps())) }

// cosigners returns the other members that a restart needs, and whether all of
// them have reported in this epoch.
func (r *Replica) cosigners() (peers []*peer, all bool) {
	all = true
	for _, m := range r.seating.roster().Members {
		if m.Number == r.cfg.Member || r.waived(m.Number) {
			continue
		}
		if p := r.inEpoch(m.Number); p != nil {
			peers = append(peers, p)
		} else {
			all = false
		}
	}
	return peers, all
}

func (r *Replica) stepBlackout() {
	b, before, heads := &r.blackout, r.blackout.proposal, r.blackout.heads
	if b.waiver == nil && r.latched() {
		b.waiver = r.records.latch.Waiver
	}
	if b.waiver != nil && b.waiver.Epoch != r.seating.epoch {
		b.waiver = nil
	}
	b.proposal, b.heads = nil, nil
	// A vote that is still to come could complete a quorum, and a power cut could
	// take back a decision. Either would strand those who have latched.
	idle := r.signer.draft == nil && r.signer.mark != nil && (r.signer.gap || (r.mayDraft() && r.core.Quiet())) && r.disk.durable >= r.core.Decided()
	if r.err != nil || r.seating.own == 0 || r.transfer.stranded != 0 || !r.inBlackout() || (!idle && !r.latched()) {
		r.gossip.due = r.gossip.due || before != nil
		return
	}
	peers, all := r.cosigners()
	b.proposal, b.heads = r.proposeRestart(peers), r.readHeads()
	statement := b.proposal.Statement(r.cluster)
	if before == nil || !bytes.Equal(before.Statement(r.cluster), statement) || !bytes.Equal(heads, b.heads) {
		r.gossip.due = true
	}
	switch {
	case !all:
	case r.latched() && !r.committed():
		r.reviewLatch(peers, statement)
	case !slices.ContainsFunc(peers, func(p *peer) bool { return !bytes.Equal(p.blackout.statement, statement) }):
		r.advanceRestart(peers, statement)
	}
}

// advanceRestart latches, signs and completes the restart that all propose.
func (r *Replica) advanceRestart(peers []*peer, statement []byte) {
	b, committed := &r.blackout, 0
	for _, p := range peers {
		if p.committed(b.waiver) {
			committed++
		} else if !bytes.Equal(p.report.GetBlackout().GetHeads(), b.heads) {
			return
		}
	}
	if !r.latched() {
		// Reports age, so members that each latched what all seemed to propose
		// could latch different restarts with no liar among them.
		if committed == 0 && len(peers) > 0 && peers[0].number < r.cfg.Member {
			return
		}
		r.records.latch = &roster.SignedRestart{Restart: *b.proposal, Signatures: roster.Signatures{}, Waiver: b.waiver}
		r.core.Halt()
		r.saveRecords()
	}
	if committed < len(peers) {
		return
	}
	own := r.records.latch.Signatures
	if !r.signedRestart() {
		own[r.cfg.Member] = r.cfg.Sign(statement)
		r.saveRecords()
	}
	signed := roster.SignedRestart{Restart: *b.proposal, Signatures: roster.Signatures{r.cfg.Member: own[r.cfg.Member]}, Waiver: b.waiver}
	for _, p := range peers {
		signed.Signatures[p.number] = p.blackout.signature
	}
	r.acceptRestart(signed)
}

// reviewLatch keeps a latch under a new waiver if somebody has signed it, and lets
// go of it once all have the waiver and nobody has.
func (r *Replica) reviewLatch(peers []*peer, statement []byte) {
	waiver := r.blackout.waiver
	switch {
	case slices.ContainsFunc(peers, func(p *peer) bool { return p.blackout.signature != nil && bytes.Equal(p.blackout.statement, statement) }):
		r.records.latch.Waiver = waiver
	case slices.ContainsFunc(peers, func(p *peer) bool { return number(p.report.GetBlackout().GetWaived()) != absent(waiver) }):
		return
	default:
		r.records.latch, r.blackout.proposal = nil, nil
		r.rebuild(r.core.Snapshot())
	}
	r.saveRecords()
	r.wake(r.now)
}

// proposeRestart stands by the own latch, else follows another's.
func (r *Replica) proposeRestart(peers []*peer) *roster.Restart {
	if r.latched() {
		return &r.records.latch.Restart
	}
	for _, p := range peers {
		if p.committed(r.blackout.waiver) && r.soundRestart(p.blackout.restart) {
			return p.blackout.restart
		}
	}
	return &roster.Restart{Epoch: r.seating.epoch, Instance: r.core.Decided(), Checkpoint: r.tree().Checkpoint(), Streams: r.gaps()}
}

// soundRestart checks a restart that another member has drawn up. Each signer
// answers for its own new stream, which may start at a counter value from before a
// second power cut. It lists more gaps than there are liars, so it closes a real one.
func (r *Replica) soundRestart(s *roster.Restart) bool {
	mark, gap := r.gap()
	last := 0
	for _, n := range s.Streams {
		foreign := n.Member == r.cfg.Member && (!gap || n.Origin.ID <= r.ownHead().Mark.ID || n.Origin.ID > mark.ID)
		if foreign || n.Member <= last || !r.mayStartAlone(n.Member, n.Origin) {
			return false
		}
		last = n.Member
	}
	return s.Epoch == r.seating.epoch && s.Instance == r.core.Decided() && s.Checkpoint == r.tree().Checkpoint() && r.noQuorum(len(s.Streams))
}

func (r *Replica) readHeads() []byte {
	var w codec.Writer
	for _, m := range r.intake.Load().group.Members {
		w.Uint(r.store.LastPosition(m.Number))
	}
	sum := sha256.Sum256(w)
	return sum[:]
}

func (r *Replica) blackoutReport() *wire.Blackout {
	b := &r.blackout
	origin, gap := r.gap()
	if !gap && b.proposal == nil && b.waiver == nil {
		return nil
	}
	report := &wire.Blackout{Heads: b.heads, Latched: r.committed(), Waived: uint32(absent(b.waiver))}
	if gap {
		report.Gap = &origin.ID
	}
	if b.proposal != nil {
		s := roster.SignedRestart{Restart: *b.proposal}
		if r.latched() {
			s.Signatures = r.records.latch.Signatures
		}
		report.Restart = s.Bytes()
	}
	return report
}

func (r *Replica) blackoutReported(p *peer) {
	report := p.report.GetBlackout()
	p.blackout = peerBlackout{}
	if w := r.blackout.waiver; number(report.GetWaived()) < absent(w) && p.report.GetEpoch() == w.Epoch {
		r.send(p.number, parcel(wire.Record_KIND_WAIVER, w.Bytes()))
	}
	if len(report.GetRestart()) == 0 {
		return
	}
	if s, err := roster.ParseSignedRestart(report.GetRestart()); err == nil {
		p.blackout.restart, p.blackout.statement = &s.Restart, s.Statement(r.cluster)
		if r.seating.roster().Signed(p.number, p.blackout.statement, s.Signatures[p.number], r.cfg.Verify) {
			p.blackout.signature = s.Signatures[p.number]
		}
	}
}

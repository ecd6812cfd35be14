package replica

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/codec"
	"github.com/pawl-bft/pawl/internal/roster"
	"github.com/pawl-bft/pawl/internal/wire"
	"github.com/pawl-bft/pawl/wormhole"
)

// blackout restarts a cluster in which more than f streams have gaps, so that no
// rejoin can be ordered.
//
// Members take no more batches, cast the votes that they still can, and exchange
// frames until all have read the same. Then nothing more can be decided. The first
// member signs a restart, and the others sign that one. A member signs one per
// epoch and decides nothing after it, so a restart that all have signed can undo no
// decision. Liars can hold a restart up, but cannot bend it.
type blackout struct {
	// proposal is the restart that this member would sign, and heads a hash of
	// what it has read.
	proposal *roster.SignedRestart
	heads    []byte
	waiver   *roster.Change
}

// peerBlackout is a peer's proposal, and its signature if that is good.
type peerBlackout struct {
	restart   *roster.Restart
	signature []byte
}

// Waive lets a restart go ahead without members that are gone for good.
func (r *Replica) Waive(c *roster.Change) error {
	if err := r.seating.roster().Waived(c, r.seating.epoch, r.cfg.Verify); err != nil {
		return err
	}
	if old := r.blackout.waiver; old == nil || len(c.Absent) > len(old.Absent) {
		r.note(Warning, "the admins let the cluster restart without members %v", c.Absent)
		r.blackout.waiver = c
	}
	return nil
}

func (r *Replica) waiverReceived(body []byte) {
	if c, err := roster.ParseChange(body); err == nil {
		_ = r.Waive(c) // One for a past epoch is no fault.
	}
}

func (r *Replica) waived(member int) bool {
	return r.blackout.waiver != nil && slices.Contains(r.blackout.waiver.Absent, member)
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

func (r *Replica) promised() bool {
	return r.records.promise != nil && r.records.promise.Epoch == r.seating.epoch
}

func (r *Replica) inBlackout() bool {
	out := len(r.gaps())
	if out > 0 && r.blackout.waiver != nil {
		out += len(r.blackout.waiver.Absent)
	}
	return r.promised() || out > consensus.Faults(len(r.seating.roster().Members))
}

func (r *Replica) stepBlackout() {
	b, before, heads := &r.blackout, r.blackout.proposal, r.blackout.heads
	if b.waiver != nil && b.waiver.Epoch != r.seating.epoch {
		b.waiver = nil
	}
	b.proposal, b.heads = nil, nil
	// A vote that is still to come could complete a quorum, and a power cut could
	// take back a decision. Either would strand those who have signed.
	idle := r.signer.draft == nil && r.signer.mark != nil && (r.signer.gap || r.mayDraft()) && r.disk.durable >= r.core.Decided()
	if r.err != nil || r.seating.own == 0 || r.transfer.stranded != 0 || !r.inBlackout() || (!idle && !r.promised()) {
		r.gossip.due = r.gossip.due || before != nil
		return
	}
	b.proposal, b.heads = r.proposeRestart(), r.readHeads()
	statement := b.proposal.Statement(r.cluster)
	if before == nil || !bytes.Equal(before.Statement(r.cluster), statement) || !bytes.Equal(heads, b.heads) {
		r.gossip.due = true
	}
	signed := roster.SignedRestart{Restart: b.proposal.Restart, Signatures: roster.Signatures{}, Waiver: b.waiver}
	for _, m := range r.seating.roster().Members {
		if m.Number == r.cfg.Member || r.waived(m.Number) {
			continue
		}
		p := r.inEpoch(m.Number)
		if p == nil || p.blackout.restart == nil || !bytes.Equal(p.blackout.restart.Statement(r.cluster), statement) {
			return
		}
		if p.blackout.signature != nil {
			signed.Signatures[m.Number] = p.blackout.signature
		} else if !bytes.Equal(p.report.GetBlackout().GetHeads(), b.heads) {
			return
		}
	}
	if !r.promised() {
		// Reports age, so members that each signed what all seemed to propose
		// could sign different restarts, and none would ever bind.
		first := slices.IndexFunc(r.seating.roster().Members, func(m roster.Member) bool { return !r.waived(m.Number) })
		if len(signed.Signatures) == 0 && r.seating.roster().Members[first].Number != r.cfg.Member {
			return
		}
		b.proposal.Signatures[r.cfg.Member] = r.cfg.Sign(statement)
		r.records.promise = b.proposal
		r.core.Halt()
		r.saveRecords()
	}
	signed.Signatures[r.cfg.Member] = r.records.promise.Signatures[r.cfg.Member]
	r.acceptRestart(signed)
}

// proposeRestart stands by the own signature, else follows another's, which may
// name a counter value from before a second power cut.
func (r *Replica) proposeRestart() *roster.SignedRestart {
	if r.promised() {
		return r.records.promise
	}
	own := roster.Restart{Epoch: r.seating.epoch, Instance: r.core.Decided(), Checkpoint: r.tree().Checkpoint(), Streams: r.gaps()}
	for _, p := range r.peers {
		theirs := p.blackout.restart
		if p.blackout.signature != nil && theirs.Epoch == own.Epoch && theirs.Instance == own.Instance && theirs.Checkpoint == own.Checkpoint {
			own = *theirs
			break
		}
	}
	return &roster.SignedRestart{Restart: own, Signatures: roster.Signatures{}}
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
	if !gap && b.proposal == nil {
		return nil
	}
	report := &wire.Blackout{Heads: b.heads}
	if gap {
		report.Gap = &origin.ID
	}
	if b.proposal != nil {
		report.Restart = b.proposal.Bytes()
	}
	return report
}

func (r *Replica) blackoutReported(p *peer) {
	p.blackout = peerBlackout{}
	if w := r.blackout.waiver; w != nil && p.report.GetEpoch() == w.Epoch {
		r.send(p.number, parcel(wire.Parcel_KIND_WAIVER, w.Bytes()))
	}
	encoded := p.report.GetBlackout().GetRestart()
	if len(encoded) == 0 {
		return
	}
	if s, err := roster.ParseSignedRestart(encoded); err == nil {
		p.blackout.restart = &s.Restart
		if r.seating.roster().Signed(p.number, s.Statement(r.cluster), s.Signatures[p.number], r.cfg.Verify) {
			p.blackout.signature = s.Signatures[p.number]
		}
	}
}

func (r *Replica) restartReceived(body []byte) {
	if s, err := roster.ParseSignedRestart(body); err == nil {
		r.acceptRestart(s)
	}
}

func (r *Replica) acceptRestart(s roster.SignedRestart) {
	if _, known := r.records.signedRestart(s.Epoch); known || s.Epoch != r.seating.epoch || !r.seating.roster().Binds(s, r.cfg.Verify) {
		return
	}
	r.records.restarts = append(r.records.restarts, s)
	r.saveRecords()
	r.wake(r.now)
}

// obeyRestart runs before each step of the core, in replay too.
func (r *Replica) obeyRestart() {
	s := &r.seating
	restart, ok := r.records.restart(s.epoch)
	for ; ok && restart.Instance <= r.core.Decided() && r.err == nil; restart, ok = r.records.restart(s.epoch) {
		if restart.Instance != r.core.Decided() || restart.Checkpoint != r.tree().Checkpoint() {
			r.fail(fmt.Errorf("the cluster restarted without this member at index %d, and this member has gone on to %d: "+
				"keep its data folder for the entries in between, and start it with an empty one", restart.Checkpoint.Size, r.tree().Size()))
			return
		}
		for _, n := range restart.Streams {
			if r.mayStartAlone(n.Member, n.Origin) {
				s.start(n.Member, n.Origin)
			}
		}
		s.restarts, s.epoch = append(s.restarts, restart), s.epoch+1
		r.note(Warning, "the cluster has restarted after a blackout, at index %d", restart.Checkpoint.Size)
		r.core.Abandon()
		r.rebuild(r.core.Snapshot())
	}
	if r.promised() && r.records.promise.Instance <= r.core.Decided() {
		r.core.Halt()
	}
}

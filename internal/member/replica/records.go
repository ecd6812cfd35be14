package replica

import (
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/membership"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

const removedReason = "it has been removed from the cluster; stop it once `pawl status` shows that the others are ordering"

// records is the membership file, with the work on the next handover.
type records struct {
	*membership.Records
	// changedIn is the instance that made the latest roster, if that was since opening.
	changedIn uint64
	// handover is nil unless a roster waits for its signatures.
	handover *membership.Handover
	links    membership.Links
	// coming is a restart of a later epoch, or nil. It is checked again in that epoch,
	// whose roster the chain may not have had.
	coming *roster.SignedRestart
}

func loadRecords(folder vfs.FS, cfg Config, out *step.Out) (*records, error) {
	content, err := readSmallFile(folder, membership.File, out)
	if damage, ok := errors.AsType[*store.DamageError](err); ok {
		return nil, fmt.Errorf("%w; remove it while the other members are ordering", damage)
	}
	if err != nil {
		return nil, err
	}
	if content == nil {
		fresh := &records{Records: &membership.Records{Chain: cfg.Chain}}
		if len(cfg.Founding) == 0 {
			return fresh, nil
		}
		// The first release knows nothing of founding features. It cannot read this file,
		// which keeps it from replaying the folder without them.
		return fresh, twin.Write(folder, membership.File, fresh.Encode())
	}
	decoded, err := membership.Decode(content, cfg.Chain, cfg.Verify)
	if err != nil {
		return nil, err
	}
	return &records{Records: decoded}, decoded.CheckPromise(cfg.Program)
}

// ownSignature returns the own signature over the next roster, or nil.
func (rs *records) ownSignature() *wire.Signature {
	if rs.handover == nil {
		return nil
	}
	return rs.handover.Own()
}

// saveRecords syncs on the spot. It is rare, and what follows depends on it.
func (r *Replica) saveRecords() {
	r.fail(twin.Write(r.folder, membership.File, r.records.Encode()))
	r.reportDue = true
	r.out.Wake(r.now)
}

// stepHandover signs the next roster once the change that made it is durable, and
// collects the others' signatures.
func (r *Replica) stepHandover() {
	rs := r.records
	latest := rs.Chain.Latest()
	next := r.epochs.RosterAfter(latest.Version)
	if next != nil && rs.handover == nil && rs.changedIn <= r.disk.durable {
		rs.handover = membership.NewHandover(latest, next, r.cfg.Verify)
		if latest.Seats(r.cfg.Member, r.cfg.Key) {
			rs.handover.Sign(r.cfg.Member, r.cfg.Sign)
			r.reportDue = true
		}
		for _, p := range r.peers {
			rs.handover.Heard(p)
		}
	}
	if rs.handover != nil {
		if h, ok := rs.handover.Complete(); ok {
			r.addHandover(h)
		}
	}
	r.storeVouchers(r.vouching.HandedOver(rs.Chain.Latest().Version))
	r.out.Links = rs.links.Update(rs.Chain, r.epochs.Roster(), r.peers)
}

// addHandover extends the chain, if the handover is its next and is well signed.
func (r *Replica) addHandover(h roster.Handover) (added bool) {
	rs := r.records
	chain, err := rs.Chain.Extend(h, r.cfg.Verify)
	if err != nil {
		return false
	}
	if rs.Chain.Latest().Seats(r.cfg.Member, r.cfg.Key) && !h.Roster.Seats(r.cfg.Member, r.cfg.Key) {
		r.out.Note(step.Warning, "%s", removedReason)
	}
	// The member that is leaving may hear of it from nobody else.
	r.broadcast(recordEnvelope(wire.Record_KIND_HANDOVER, h.Bytes()))
	rs.Chain, rs.handover = chain, nil
	r.saveRecords()
	return true
}

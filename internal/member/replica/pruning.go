package replica

import (
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/store"
)

const (
	// pendingSnapshots is how many snapshots collect signatures at a time.
	pendingSnapshots = 3
	// heldSnapshots is for how many snapshots a member that lags, or says so,
	// can hold pruning back.
	heldSnapshots = 16
)

// snapshots decides when to take one, collects signatures for it, and prunes.
//
// A member prunes only below a snapshot that f+1 have signed, and keeps their
// signatures. So it can always convince a member that it has left behind, even if
// the other signers have fallen silent.
type snapshots struct {
	// weight has been ordered since the last snapshot, which was of that length.
	weight, length uint64
	// unlisted is the first epoch whose new streams no snapshot's cut has listed.
	unlisted uint64
	pending  []*pendingSnapshot
	// vouched lists the latest snapshots with f+1 signatures, oldest first.
	vouched []uint64
	// changed is set when there may be something new to drop.
	changed bool
}

type pendingSnapshot struct {
	instance   uint64
	statement  []byte
	signers    *roster.Roster
	signatures roster.Signatures
}

func (s *snapshots) endorsements(self int) []*wire.Signature {
	var own []*wire.Signature
	for _, p := range s.pending {
		if signature := p.signatures[self]; signature != nil {
			own = append(own, &wire.Signature{Subject: p.instance, Signature: signature})
		}
	}
	return own
}

// recallSnapshots takes up the stored snapshots after a restart.
func (r *Replica) recallSnapshots() {
	stored := r.store.Snapshots()
	for i, instance := range stored {
		if _, err := r.store.Vouchers(instance); err == nil {
			r.snapshots.vouched = append(r.snapshots.vouched, instance)
		}
		if manifest, err := r.store.Manifest(instance); err == nil && i >= len(stored)-pendingSnapshots {
			r.vouch(manifest)
		}
	}
}

// vouch signs a durable snapshot. Its signers are the roster inside it.
func (r *Replica) vouch(m store.Manifest) {
	s := &r.snapshots
	p := &pendingSnapshot{
		instance:   m.Instance,
		statement:  roster.SnapshotStatement(r.cluster, m.Sum()),
		signers:    r.seating.signersOf(m.Size + 1),
		signatures: roster.Signatures{},
	}
	s.pending = append(slices.Delete(s.pending, 0, max(0, len(s.pending)+1-pendingSnapshots)), p)
	s.changed, r.gossip.due = true, true
	if p.signers.Seats(r.cfg.Member, r.cfg.Key) {
		r.addVoucher(p, r.cfg.Member, r.cfg.Sign(p.statement))
	}
	for _, peer := range r.peers {
		r.snapshotsEndorsed(peer)
	}
}

func (r *Replica) snapshotsEndorsed(from *peer) {
	for _, e := range from.report.GetSnapshots() {
		for _, p := range r.snapshots.pending {
			wanted := p.instance == e.GetSubject() && p.signatures[from.number] == nil && len(p.signatures) < p.signers.Vouchers()
			if wanted && p.signers.Signed(from.number, p.statement, e.GetSignature(), r.cfg.Verify) {
				r.addVoucher(p, from.number, e.GetSignature())
			}
		}
	}
}

func (r *Replica) addVoucher(p *pendingSnapshot, member int, signature []byte) {
	s := &r.snapshots
	if p.signatures[member] = signature; len(p.signatures) < p.signers.Vouchers() || p.instance <= s.newestVouched() {
		return
	}
	var w codec.Writer
	p.signatures.Encode(&w)
	r.later(job{
		run: func() error { return r.store.SetVouchers(p.instance, w) },
		then: func() {
			if p.instance > s.newestVouched() {
				s.vouched, s.changed = append(slices.Delete(s.vouched, 0, max(0, len(s.vouched)+1-heldSnapshots)), p.instance), true
			}
		},
	})
}

func (s *snapshots) newestVouched() uint64 {
	if len(s.vouched) == 0 {
		return 0
	}
	return s.vouched[len(s.vouched)-1]
}

// stepSnapshots drops the snapshots and entries that nobody needs any more.
func (r *Replica) stepSnapshots() {
	s := &r.snapshots
	if !s.changed || len(r.disk.jobs) > 0 || len(s.pending) == 0 {
		return
	}
	s.changed = false
	keepFrom, upTo, bodies := uint64(0), s.newestVouched(), s.newestVouched()
	if size := r.tree().Size(); r.cfg.Retain > 0 && size > r.cfg.Retain {
		keepFrom = size - r.cfg.Retain
	}
	for _, p := range r.peers {
		if needs := max(p.report.GetDecided(), p.report.GetFetching()); len(s.vouched) > 0 && needs >= s.vouched[0] {
			upTo = min(upTo, needs)
			if p.report.GetFetching() == needs {
				bodies = min(bodies, needs)
			}
		}
	}
	if keepFrom == 0 && r.store.Base().Instance == 0 && bodies == s.newestVouched() {
		// Nobody needs a snapshot from a member that has every frame.
		bodies = max(bodies, s.pending[0].instance)
	}
	r.later(job{
		run: func() error {
			if keepFrom > 0 && upTo > 0 {
				if err := r.store.Prune(keepFrom, upTo); err != nil {
					return err
				}
			}
			return r.store.DropSnapshots(bodies)
		},
		then: func() {
			base, err := r.baseFrontier()
			if r.fail(err); err == nil && base.Size > r.tree().First() {
				r.fail(r.tree().Prune(base))
			}
		},
	})
}

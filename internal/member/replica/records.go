package replica

import (
	"bytes"
	"fmt"
	"math"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

const (
	recordsFile    = "membership"
	recordsVersion = 1
)

// records holds the signed statements about membership. They cannot be derived
// from frames, so they have a file of their own.
type records struct {
	chain    roster.Chain
	restarts []roster.SignedRestart
	// latch is the last restart that this member has settled on, with the waiver
	// that it knew then, and its signature once it has signed.
	latch *roster.SignedRestart

	// handover is the own signature over the roster after the chain's latest,
	// and signatures all that have been collected for it.
	handover   *wire.Signature
	signatures roster.Signatures
	// links is the last value of Effects.Links.
	links []roster.Member
}

func (rs *records) everSeated(member int, key roster.Key) bool {
	return slices.ContainsFunc(rs.chain, func(h roster.Handover) bool { return h.Roster.Seats(member, key) })
}

func (rs *records) signedRestart(epoch uint64) (roster.SignedRestart, bool) {
	if i := slices.IndexFunc(rs.restarts, func(s roster.SignedRestart) bool { return s.Epoch == epoch }); i >= 0 {
		return rs.restarts[i], true
	}
	return roster.SignedRestart{}, false
}

// restart returns the restart that ended an epoch, from either source.
func (rs *records) restart(epoch uint64) (roster.Restart, bool) {
	for _, s := range rs.chain.Latest().Restarts {
		if s.Epoch == epoch {
			return s, true
		}
	}
	s, ok := rs.signedRestart(epoch)
	return s.Restart, ok
}

// saveRecords syncs on the spot. It is rare, and what follows depends on it.
func (r *Replica) saveRecords() {
	rs := &r.records
	var w codec.Writer
	w.Uint(recordsVersion)
	w.Int(len(rs.chain) - 1)
	for _, h := range rs.chain[1:] {
		w.Bytes(h.Bytes())
	}
	w.Int(len(rs.restarts))
	for _, s := range rs.restarts {
		w.Bytes(s.Bytes())
	}
	if w.Bool(rs.latch != nil); rs.latch != nil {
		w.Bytes(rs.latch.Bytes())
	}
	r.fail(writeFile(r.fs, recordsFile, w))
	r.gossip.due = true
}

func (r *Replica) loadRecords() error {
	r.records.chain = r.cfg.Chain
	content, err := readFile(r.fs, recordsFile)
	if err == nil && content != nil {
		err = r.records.decode(content, r.cfg.Verify)
	}
	if err != nil {
		return fmt.Errorf("read the membership records: %w", err)
	}
	return nil
}

func (rs *records) decode(content []byte, verify roster.Verify) error {
	rd := codec.NewReader(content)
	rd.Version(recordsVersion)
	for range rd.Count(math.MaxInt) {
		h, err := roster.ParseHandover(rd.Bytes(len(content)))
		if err == nil && h.Roster.Version >= uint64(len(rs.chain)) {
			rs.chain, err = rs.chain.Extend(h, verify)
		}
		if err != nil {
			return err
		}
	}
	for range rd.Count(math.MaxInt) {
		s, err := roster.ParseSignedRestart(rd.Bytes(len(content)))
		if err != nil {
			return err
		}
		rs.restarts = append(rs.restarts, s)
	}
	if rd.Bool() {
		s, err := roster.ParseSignedRestart(rd.Bytes(len(content)))
		if err != nil {
			return err
		}
		rs.latch = &s
	}
	return rd.Close()
}

// nextRoster returns the roster that awaits its handover, once the change that
// made it is durable.
func (r *Replica) nextRoster() *roster.Roster {
	if version := len(r.records.chain); version < len(r.seating.rosters) && r.seating.changed <= r.disk.durable {
		return r.seating.rosters[version]
	}
	return nil
}

// stepHandover signs the next roster, so that clients and newcomers can follow
// the change without replaying the log.
func (r *Replica) stepHandover() {
	rs := &r.records
	if next := r.nextRoster(); next != nil && rs.signatures == nil {
		rs.signatures = roster.Signatures{}
		if rs.chain.Latest().Seats(r.cfg.Member, r.cfg.Key) {
			rs.handover = &wire.Signature{Subject: next.Version, Signature: r.cfg.Sign(next.Statement())}
			rs.signatures[r.cfg.Member], r.gossip.due = rs.handover.GetSignature(), true
		}
		for _, p := range r.peers {
			r.handoverEndorsed(p)
		}
	}
	if next := r.nextRoster(); next != nil && len(rs.signatures) >= rs.chain.Latest().Vouchers() {
		r.extend(roster.Handover{Roster: next, Signatures: rs.signatures})
	}
	r.updateLinks()
}

func (r *Replica) handoverEndorsed(p *peer) {
	rs, e, next := &r.records, p.report.GetHandover(), r.nextRoster()
	if next != nil && rs.signatures != nil && e.GetSubject() == next.Version && rs.signatures[p.number] == nil &&
		rs.chain.Latest().Signed(p.number, next.Statement(), e.GetSignature(), r.cfg.Verify) {
		rs.signatures[p.number] = e.GetSignature()
	}
}

func (r *Replica) handoverReceived(body []byte) (useful bool) {
	before := len(r.records.chain)
	if h, err := roster.ParseHandover(body); err == nil {
		r.extend(h)
	}
	return len(r.records.chain) > before
}

func (r *Replica) extend(h roster.Handover) {
	rs := &r.records
	chain, err := rs.chain.Extend(h, r.cfg.Verify)
	if err != nil {
		return
	}
	seated := rs.everSeated(r.cfg.Member, r.cfg.Key)
	// The member that is leaving may hear of it from nobody else.
	r.broadcast(parcel(wire.Record_KIND_HANDOVER, h.Bytes()))
	rs.chain, rs.handover, rs.signatures = chain, nil, nil
	r.saveRecords()
	r.wake(r.now)
	if seats := h.Roster.Seats(r.cfg.Member, r.cfg.Key); seats && !seated {
		r.rebuild(r.core.Snapshot())
	} else if !seats && chain[len(chain)-2].Roster.Seats(r.cfg.Member, r.cfg.Key) {
		r.note(Warning, "%s", removedReason)
	}
}

const removedReason = "it has been removed from the cluster; stop it once `pawl status` shows that the others are ordering"

// updateLinks links the latest roster's members. A member that has just left is
// linked until this one has decided the change as well, since it may be the only
// correct holder of the deciding frames. One that was replaced only keeps a link
// that it has, as its successor needs the number.
func (r *Replica) updateLinks() {
	rs := &r.records
	links := rs.chain.Latest().Members
	if old := r.seating.roster(); old.Version+1 == rs.chain.Latest().Version {
		for _, m := range rs.links {
			if old.Seats(m.Number, m.Key) && !rs.chain.Latest().Seats(m.Number, m.Key) && r.peer(m.Number) != nil {
				links = append(slices.DeleteFunc(slices.Clone(links), func(n roster.Member) bool { return n.Number == m.Number }), m)
			}
		}
	}
	if latest := rs.chain.Latest(); r.seating.roster().Version < latest.Version {
		for _, m := range rs.chain[latest.Version-1].Roster.Members {
			if !slices.ContainsFunc(links, func(n roster.Member) bool { return n.Number == m.Number }) {
				links = append(slices.Clip(links), m)
			}
		}
	}
	same := func(a, b roster.Member) bool {
		return a.Number == b.Number && a.Key == b.Key && bytes.Equal(a.WormholeIdentity, b.WormholeIdentity) && slices.Equal(a.Addresses, b.Addresses)
	}
	if !slices.EqualFunc(links, rs.links, same) {
		rs.links, r.out.Links = links, links
	}
}

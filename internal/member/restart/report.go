package restart

import (
	"iter"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// peer is what a member's latest report claims. The zero value is a member that has
// not reported.
type peer struct {
	reported bool
	epoch    uint64
	// durable is the last instance that it has decided and cannot lose in a power cut.
	durable uint64
	// lastRestart is the epoch that its latest restart began, or 0.
	lastRestart uint64
	// doubted is set if its folder may not be its newest, which may hold a signature.
	doubted bool

	gap     bool
	counter uint64
	waiver  waiverRef
	offer
	latched bool
	// signature is its signature over the restart, if that is good. signedWithoutUs is
	// set if it came with a good waiver for this member.
	signature       []byte
	signedWithoutUs bool
	// signedBehindUs is the same for a restart of the epoch before this member's.
	signedBehindUs bool
}

func (p peer) proposes(epoch uint64, r *roster.Restart) bool {
	return p.epoch == epoch && sameRestart(p.restart, r)
}

func (p peer) signed(epoch uint64, r *roster.Restart) bool {
	return p.signature != nil && p.proposes(epoch, r)
}

// committed reports whether the peer has signed its restart, or will do so under
// that waiver once all others have latched it.
func (p peer) committed(waiver *roster.Change) bool {
	return p.signature != nil || (p.restart != nil && p.latched && p.holds(waiver))
}

// holds reports whether the peer is under that waiver. A member of the first release
// says only how many its waiver names.
func (p peer) holds(waiver *roster.Change) bool {
	return p.reported && p.waiver.absent == absent(waiver) && (p.waiver.id == "" || p.waiver == refOf(waiver))
}

// beyond reports whether the peer has decided further than a restart allows.
func (p peer) beyond(r *roster.Restart) bool { return p.durable > r.Instance }

// restarted reports whether the peer has left the restart's epoch by obeying it.
// It then sends the completed record.
func (p peer) restarted(r *roster.Restart) bool { return p.lastRestart == r.Epoch+1 }

// remaining yields the other members that are not waived, by rising number.
func (m *Machine) remaining(v View) iter.Seq2[int, peer] {
	return func(yield func(int, peer) bool) {
		for _, member := range v.Roster.Members {
			n := member.Number
			if n != m.cfg.Member && !waives(m.Waiver(v), n) && !yield(n, m.peers[n]) {
				return
			}
		}
	}
}

// Heard takes a peer's report. It returns the waiver to send to that peer, if the
// report shows that it lacks it.
func (m *Machine) Heard(v View, member int, report *wire.Report) (lacking *roster.Change) {
	b := report.GetBlackout()
	p := peer{
		reported: true, epoch: report.GetEpoch(), durable: report.GetDurable(), lastRestart: report.GetLastRestart(),
		doubted: report.GetFolder().GetDoubted() || report.GetFolder().GetUnchecked(),
		gap:     b != nil && b.Gap != nil, counter: b.GetGap(), latched: b.GetLatched(), offer: offer{holdings: b.GetHeads()},
		waiver: waiverRef{serial: wire.Int(b.GetWaiverSerial()), absent: wire.Int(b.GetWaived()), id: string(b.GetWaiverId())},
	}
	if report.Durable == nil {
		// The first release says neither, so take what it does say.
		p.durable, p.lastRestart = report.GetDecided(), report.GetEpoch()
	}
	if len(b.GetRestart()) > 0 {
		m.readRestart(v, member, &p, b.GetRestart())
	}
	m.peers[member] = p

	waiver := m.Waiver(v)
	if waiver == nil || p.epoch != v.Epoch {
		return nil
	}
	own := refOf(waiver)
	if p.waiver.id == "" {
		own = waiverRef{absent: own.absent}
	}
	if compareWaivers(own, p.waiver) > 0 {
		return waiver
	}
	return nil
}

func (m *Machine) readRestart(v View, member int, p *peer, encoded []byte) {
	s, err := roster.ParseSignedRestart(encoded)
	if err != nil {
		return
	}
	p.restart = &s.Restart
	if s.Epoch+1 == v.Epoch && waives(s.Waiver, m.cfg.Member) && !waives(s.Waiver, member) && len(s.Waiver.Bytes()) <= wire.MaxWaiverSize {
		old := v.Log.Signers()
		p.signedBehindUs = old.Signed(member, s.Statement(old.Cluster), s.Signatures[member], m.cfg.Verify) &&
			old.Waived(s.Waiver, s.Epoch, m.cfg.Verify) == nil
	}
	if !v.Roster.Signed(member, s.Statement(v.Roster.Cluster), s.Signatures[member], m.cfg.Verify) {
		return
	}
	p.signature = s.Signatures[member]
	p.signedWithoutUs = s.Epoch == v.Epoch && waives(s.Waiver, m.cfg.Member) && !waives(s.Waiver, member) && m.checkWaiver(v, s.Waiver) == nil
	if !p.signedWithoutUs || waives(m.Waiver(v), member) {
		return
	}
	if known := m.signedWithout(v); known == nil || compareWaivers(refOf(s.Waiver), refOf(known.waiver)) > 0 {
		m.without = &signedWithout{signer: member, restart: p.restart, waiver: s.Waiver}
	}
}

// Lost reports the end of the link to a peer.
func (m *Machine) Lost(member int) { delete(m.peers, member) }

// Report returns the member's part in its reports, or nil if it has nothing to say.
func (m *Machine) Report(v View) *wire.Blackout {
	waiver, state := refOf(m.Waiver(v)), m.State(v)
	if !v.Gap && m.offered.restart == nil && waiver.absent == 0 {
		return nil
	}
	b := &wire.Blackout{
		Heads: m.offered.holdings, Latched: state != Reviewing && m.standsByLatch(v),
		Waived: uint32(waiver.absent), WaiverSerial: uint32(waiver.serial), WaiverId: []byte(waiver.id),
	}
	if v.Gap {
		b.Gap = new(v.Counter)
	}
	if state == Signed {
		signed := *m.latch(v)
		// The first release stored waivers of any size, which a report has no room for.
		if signed.Waiver != nil && len(signed.Waiver.Bytes()) > wire.MaxWaiverSize {
			signed.Waiver = nil
		}
		b.Restart = signed.Bytes()
	} else if m.offered.restart != nil {
		b.Restart = roster.SignedRestart{Restart: *m.offered.restart}.Bytes()
	}
	return b
}

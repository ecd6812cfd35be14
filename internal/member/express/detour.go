package express

import (
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/express/chain"
)

// This file is the machine's side of the streams: what it says there, and how the cuts
// open and end runs.

// Read implements atomicbcast.Detour.
func (m *Machine) Read(stream int, position uint64, p *atomicbcast.Payload) {
	news := m.remarks.read(stream, position, p)
	m.stirred = m.stirred || news
}

// Holds implements atomicbcast.Detour.
func (m *Machine) Holds() bool { return m.State() == Open }

// Speak implements atomicbcast.Detour. The core calls it only when it has read all that
// this member ever said, so the member says nothing twice.
func (m *Machine) Speak() []atomicbcast.Motion {
	remark := chain.Remark{Run: m.history.term()}
	switch state := m.State(); {
	case state == Waiting && m.asks:
		m.nonce = m.drawNonce()
		m.memo.nonce, m.memo.changed = m.nonce, true
		remark.Kind, remark.Nonce = chain.Ready, m.nonce
	case state == Open && m.run.attests:
		m.run.attests = false
		remark.Kind, remark.Proof = chain.Attestation, m.proof()
	case state != Closed || m.remarks.of(m.cfg.Member).closing != nil:
		return nil
	case m.ownFolder():
		remark.Kind, remark.Proof = chain.Closing, m.proof()
	default:
		remark.Kind = chain.Abstention
	}
	return remark.Motions()
}

func (m *Machine) drawNonce() uint64 {
	nonce := uint64(1)
	for range 63 {
		nonce <<= 1
		if m.cfg.Coin() {
			nonce++
		}
	}
	return nonce
}

func (m *Machine) saidReady() bool {
	own := m.remarks.of(m.cfg.Member)
	return m.epoch.Seated && (m.history.readies[m.cfg.Member] != 0 || own.ready != nil)
}

// Endorse implements atomicbcast.Detour. Between runs, a member's first ready is work.
//
// In a run, a cut must cover closings from n-f members. One of those is correct, and has
// locked every block that anybody has delivered. Abstentions count only if all n members
// have spoken, which includes every correct one. That lets a cluster go on after more than
// f members have lost their folders, as it does without runs.
func (m *Machine) Endorse(cut atomicbcast.Cut, work bool) bool {
	closings, spoken := 0, 0
	for i, l := range m.remarks.lanes {
		work = work || (l.ready.within(cut[i]) && m.history.readies[l.member] == 0)
		if l.closing.within(cut[i]) {
			spoken++
			if l.closing.Kind == chain.Closing {
				closings++
			}
		}
	}
	if m.run == nil {
		return work
	}
	return closings >= consensus.Quorum(len(cut)) || spoken == len(cut)
}

// Decide implements atomicbcast.Detour. A cut that ends a run waits for the run's blocks.
//
// Its instance skips Depth numbers. No proof is further than that beyond the end, since
// the correct member among the closers had no more. So this decision is numbered above
// every block of the run that a member may have named in a restart, dropped ones too.
func (m *Machine) Decide(cut atomicbcast.Cut) (skip uint64, ok bool) {
	r := m.run
	if r == nil {
		return 0, true
	}
	if r.end == nil {
		r.close(PeerClosed)
		r.end, m.stirred = new(m.highestProof(cut)), true
	}
	return m.cfg.Depth, !r.restarts && m.history.head == *r.end
}

// highestProof returns where a run ends if that cut ends it.
func (m *Machine) highestProof(cut atomicbcast.Cut) chain.Point {
	end := m.run.base
	for i, l := range m.remarks.lanes {
		c := l.closing
		if !c.within(cut[i]) || c.Proof.Number <= end.Number {
			continue
		}
		if c.Proof.Valid(m.epoch.Roster, m.run.name, m.cfg.Verify) {
			end = c.Proof.Point
		}
	}
	return end
}

// Decided takes a cut that has been applied, with the epoch and the log after it.
func (m *Machine) Decided(d *atomicbcast.Decision, epoch uint64, log func() ledger.Checkpoint) {
	if !m.epoch.On {
		return
	}
	h := m.history
	if m.run != nil {
		m.leave()
	} else {
		m.countReadies(d.Cut)
	}
	h.enter(epoch)
	if len(h.readies) == len(d.Cut) {
		h.runs, h.last, h.open = h.runs+1, d.Instance, &opening{base: h.head, log: log()}
		m.join()
	}
	m.remarks.cover(d.Cut, h.term())
}

func (m *Machine) countReadies(cut atomicbcast.Cut) {
	h := m.history
	for i, l := range m.remarks.lanes {
		if !l.ready.within(cut[i]) || h.readies[l.member] != 0 {
			continue
		}
		if h.readies == nil {
			h.readies = map[int]uint64{}
		}
		h.readies[l.member] = l.ready.Nonce
	}
}

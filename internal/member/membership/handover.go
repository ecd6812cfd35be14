package membership

import (
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/peers"
)

// Handover collects the signatures of one roster's members over the next roster, so
// that clients and newcomers can follow the change without replaying the log.
type Handover struct {
	from, to   *roster.Roster
	verify     roster.Verify
	own        *wire.Signature
	signatures roster.Signatures
}

// NewHandover begins to collect. The change that made the next roster must be durable.
func NewHandover(from, to *roster.Roster, verify roster.Verify) *Handover {
	return &Handover{from: from, to: to, verify: verify, signatures: roster.Signatures{}}
}

// Sign adds the own signature.
func (h *Handover) Sign(member int, sign func(statement []byte) []byte) {
	h.own = &wire.Signature{Subject: h.to.Version, Signature: sign(h.to.Statement())}
	h.signatures[member] = h.own.GetSignature()
}

// Own returns the own signature for a report, or nil.
func (h *Handover) Own() *wire.Signature { return h.own }

// Heard takes the signature in a peer's report.
func (h *Handover) Heard(p *peers.Peer) {
	s := p.Report.GetHandover()
	if s.GetSubject() == h.to.Version && h.signatures[p.Number] == nil && h.from.Signed(p.Number, h.to.Statement(), s.GetSignature(), h.verify) {
		h.signatures[p.Number] = s.GetSignature()
	}
}

// Complete returns the handover once f+1 members have signed it.
func (h *Handover) Complete() (roster.Handover, bool) {
	return roster.Handover{Roster: h.to, Signatures: h.signatures}, len(h.signatures) >= h.from.Vouchers()
}

package express

import (
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/member/express/chain"
)

// remarks holds what the streams say beyond the last cut, in the order of a cut. A remark
// may be read before the run that it names has opened here, so all are kept until a cut
// covers them. The frame window bounds them.
type remarks struct {
	term  chain.Name
	lanes []*lane
}

type lane struct {
	stream, member int
	unordered      []*heard
	// ready and closing are the first that name the term, or nil. An abstention takes the
	// place of a closing.
	ready, closing *heard
	attestations   int
	// urgent is the position of the last frame that only an instance can order, or 0.
	urgent uint64
}

type heard struct {
	chain.Remark
	position uint64
}

func newRemarks(e Epoch, term chain.Name) remarks {
	rs := remarks{term: term}
	for _, m := range e.Group.Members {
		rs.lanes = append(rs.lanes, &lane{stream: m.Number, member: m.Peer})
	}
	return rs
}

func (rs *remarks) find(match func(*lane) bool) *lane {
	if i := slices.IndexFunc(rs.lanes, match); i >= 0 {
		return rs.lanes[i]
	}
	return nil
}

func (rs *remarks) of(member int) *lane {
	return rs.find(func(l *lane) bool { return l.member == member })
}

func (rs *remarks) anyClosed() bool {
	return rs.find(func(l *lane) bool { return l.closing != nil }) != nil
}

func (rs *remarks) anyUrgent() bool {
	return rs.find(func(l *lane) bool { return l.urgent != 0 }) != nil
}

// read takes a frame, and reports whether it says anything that matters here.
func (rs *remarks) read(stream int, position uint64, p *atomicbcast.Payload) bool {
	l := rs.find(func(l *lane) bool { return l.stream == stream })
	agrees := slices.ContainsFunc(p.Motions(), func(m atomicbcast.Motion) bool { return m.Epoch == rs.term.Epoch })
	if agrees || holdsChange(p.Batches()) {
		l.urgent = position
	}
	remark, ok := chain.RemarkIn(p)
	if ok {
		h := &heard{Remark: remark, position: position}
		l.unordered = append(l.unordered, h)
		l.file(h, rs.term)
	}
	return ok || l.urgent == position
}

func holdsChange(batches []*atomicbcast.Batch) bool {
	return slices.ContainsFunc(batches, func(b *atomicbcast.Batch) bool { return !chain.MayHold(b) })
}

func (l *lane) file(h *heard, term chain.Name) {
	switch {
	case h.Run != term:
	case h.Kind == chain.Attestation:
		l.attestations++
	case h.Kind == chain.Ready && l.ready == nil && h.Nonce != 0:
		l.ready = h
	case h.Kind != chain.Ready && l.closing == nil:
		l.closing = h
	}
}

// cover forgets what a decided cut covers, and files the rest under the term after it.
func (rs *remarks) cover(cut atomicbcast.Cut, term chain.Name) {
	rs.term = term
	for i, l := range rs.lanes {
		l.unordered = slices.DeleteFunc(l.unordered, func(h *heard) bool { return h.position <= cut[i] })
		l.ready, l.closing, l.attestations = nil, nil, 0
		for _, h := range l.unordered {
			l.file(h, term)
		}
		if l.urgent <= cut[i] {
			l.urgent = 0
		}
	}
}

// within reports whether there is such a remark, at or before a position.
func (h *heard) within(position uint64) bool { return h != nil && h.position <= position }

// Package peers keeps the members that this one is linked to, with the latest
// report of each. Everything in a report is its sender's own claim.
package peers

import (
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/format/wire"
)

// Peer is a linked member.
type Peer struct {
	Number int
	// Report is nil until the first has arrived over this link.
	Report *wire.Report

	// ignored says, for each kind of record, until when the peer's are not looked at.
	ignored [wire.Record_KIND_REJOIN + 1]time.Time
}

// FirstRelease reports whether the peer has reported, and as the first release does.
func (p *Peer) FirstRelease() bool { return p.Report != nil && p.Report.Durable == nil }

// Holds reports whether the peer claims to hold a stream up to that position.
func (p *Peer) Holds(stream int, position uint64) bool {
	return slices.ContainsFunc(p.Report.GetHoldings(), func(h *wire.Holding) bool {
		return wire.Int(h.GetStream()) == stream && h.GetLast() >= position
	})
}

// MaySend reports whether a record of that kind from the peer is to be looked at.
func (p *Peer) MaySend(kind wire.Record_Kind, now time.Time) bool {
	return kind >= 0 && int(kind) < len(p.ignored) && !now.Before(p.ignored[kind])
}

// Ignore drops the peer's records of one kind until the given time.
func (p *Peer) Ignore(kind wire.Record_Kind, until time.Time) { p.ignored[kind] = until }

// List holds peers by rising number.
type List []*Peer

// Add takes up a new link. The member must not be in the list.
func (l *List) Add(member int) {
	i, _ := l.search(member)
	*l = slices.Insert(*l, i, &Peer{Number: member})
}

// Remove forgets a link, if there is one.
func (l *List) Remove(member int) {
	if i, ok := l.search(member); ok {
		*l = slices.Delete(*l, i, i+1)
	}
}

// Get returns nil if the member is not linked.
func (l List) Get(member int) *Peer {
	if i, ok := l.search(member); ok {
		return l[i]
	}
	return nil
}

// Count counts the peers that have reported, and that match.
func (l List) Count(match func(*Peer) bool) int {
	n := 0
	for _, p := range l {
		if p.Report != nil && match(p) {
			n++
		}
	}
	return n
}

// Reported counts the peers that have reported.
func (l List) Reported() int { return l.Count(func(*Peer) bool { return true }) }

func (l List) search(member int) (int, bool) {
	return slices.BinarySearchFunc(l, member, func(p *Peer, member int) int { return p.Number - member })
}

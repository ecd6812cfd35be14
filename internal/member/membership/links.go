package membership

import (
	"bytes"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/member/peers"
)

// Links works out whom a member keeps links with.
type Links struct{ members []roster.Member }

// Update returns the members to link with, or nil if they have not changed. current
// is the roster that the member's own log has reached, which may lag behind the chain.
//
// They are the latest roster's. A member that has just left is linked until this one
// has decided the change as well, since it may be the only correct holder of the
// deciding frames. One that was replaced only keeps a link that it has, as its
// successor needs the number.
func (l *Links) Update(chain roster.Chain, current *roster.Roster, linked peers.List) []roster.Member {
	latest := chain.Latest()
	members := latest.Members
	if current.Version+1 == latest.Version {
		for _, m := range l.members {
			if current.Seats(m.Number, m.Key) && !latest.Seats(m.Number, m.Key) && linked.Get(m.Number) != nil {
				members = append(slices.DeleteFunc(slices.Clone(members), numbered(m.Number)), m)
			}
		}
	}
	if current.Version < latest.Version {
		for _, m := range chain[latest.Version-1].Roster.Members {
			if !slices.ContainsFunc(members, numbered(m.Number)) {
				members = append(slices.Clip(members), m)
			}
		}
	}
	if slices.EqualFunc(members, l.members, sameLink) {
		return nil
	}
	l.members = members
	return members
}

func numbered(number int) func(roster.Member) bool {
	return func(m roster.Member) bool { return m.Number == number }
}

func sameLink(a, b roster.Member) bool {
	return a.Number == b.Number && a.Key == b.Key && bytes.Equal(a.WormholeIdentity, b.WormholeIdentity) && slices.Equal(a.Addresses, b.Addresses)
}

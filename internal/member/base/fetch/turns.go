package fetch

import (
	"cmp"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster"
)

// turns shares the time equally among the members, by asking first the one that has
// taken least. Taking turns by the clock would not do: a liar can make one request last
// until the timeout, however short its turn is.
type turns struct {
	// taken is, by member, how much more time it has had than the one with least.
	taken map[int]time.Duration
}

// order returns the members in the order in which to ask them. There must be at least one.
func (t *turns) order(members []cluster.Member) []cluster.Member {
	members = slices.Clone(members)
	slices.SortStableFunc(members, func(a, b cluster.Member) int { return cmp.Compare(t.taken[a.Number], t.taken[b.Number]) })
	// So a newcomer starts level, and is owed nothing for the time before it came.
	least, taken := t.taken[members[0].Number], map[int]time.Duration{}
	for _, m := range members {
		taken[m.Number] = t.taken[m.Number] - least
	}
	t.taken = taken
	return members
}

func (t *turns) served(m cluster.Member, took time.Duration) { t.taken[m.Number] += took }

// failed counts as a whole timeout, so a member that fails at once is not asked for every piece.
func (t *turns) failed(m cluster.Member) { t.served(m, pieceTimeout) }

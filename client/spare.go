package client

import (
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/feature"
)

// stateWaiting is the state of a member that lacks only other members.
const stateWaiting = "waiting for members"

// Spare returns how many more members may fail before ordering stops. If it has
// stopped, that is negative: the fewest members that must be mended or started.
// A member that has diverged counts as failed: it still orders, but no command gets
// its result from it.
func (s Status) Spare() int {
	quorum := len(s.Members) - s.Needed + 1
	ordering := func(m MemberStatus) bool { return m.State == StateOrdering }
	spare := s.largestGroup(ordering) - quorum
	if spare >= 0 {
		return spare
	}
	// A member that only waits for others needs nothing done to it. One that has a gap
	// cannot sign, but it gets a new stream from a restart once all members are there.
	willing := func(m MemberStatus) bool {
		return ordering(m) || (m.State == stateWaiting && m.Stream != 0 && !m.Doubted)
	}
	able := func(m MemberStatus) bool { return willing(m) && m.Gap == nil && !m.Halted }
	return -max(1, min(quorum-s.largestGroup(able), len(s.Members)-s.largestGroup(willing)))
}

// largestGroup counts the most members that match and are linked, of those that are not
// convicted, have not diverged, and support the features that are on.
// Members pass on each other's frames, so a path of links is as good as a link.
func (s Status) largestGroup(match func(MemberStatus) bool) (largest int) {
	faulty, on := append(s.Convicted(), s.Diverged()...), feature.Set(s.FeaturesOn())
	matching := map[int]MemberStatus{}
	for _, m := range s.Members {
		if match(m) && !slices.Contains(faulty, m.Member) && len(on.Without(m.Features)) == 0 {
			matching[m.Member] = m
		}
	}
	for start := range matching {
		group := []int{start}
		for i := 0; i < len(group); i++ {
			for _, other := range matching[group[i]].Linked {
				if slices.Contains(matching[other].Linked, group[i]) && !slices.Contains(group, other) {
					group = append(group, other)
				}
			}
		}
		largest = max(largest, len(group))
	}
	return largest
}

// CanOrder reports whether enough members are ordering, and linked to each other.
func (s Status) CanOrder() bool { return s.Spare() >= 0 }

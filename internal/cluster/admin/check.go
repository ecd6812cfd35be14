package admin

import (
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
)

// Basis returns the roster whose admins must approve a change. That is the file's
// latest, unless the change is a waiver for a member that halted under an earlier one.
func Basis(file *cluster.Cluster, c *roster.Change) *roster.Roster {
	latest := file.Chain.Latest()
	if c.Op == roster.Waive && c.Version < latest.Version {
		return file.Chain[c.Version].Roster
	}
	return latest
}

// Preview returns the roster that a change would make of its Basis, or why it
// cannot. A waiver leaves the roster as it is.
func Preview(file *cluster.Cluster, c *roster.Change) (*roster.Roster, error) {
	now := Basis(file, c)
	if c.Version != now.Version {
		return nil, fmt.Errorf("the change was made for roster version %d, and the cluster is at %d; "+
			"see with \"pawl member list\" whether it has been applied, and if not make it again", c.Version, now.Version)
	}
	if c.Op == roster.Waive {
		return now, now.MayLack(c.Absent)
	}
	next, err := now.Apply(c)
	if err != nil {
		return nil, err
	}
	seated, err := file.MembersOf(next)
	if err != nil {
		return nil, err
	}
	return next, cluster.CheckMembers(seated)
}

// CheckQuorum refuses a change that cannot be ordered, or after which nothing
// could be. A newcomer counts only if the admins accept a pause until it has
// caught up. The members' status is their own word, so a liar can hide that it
// would not help. It cannot block its own removal: its account is never needed for
// the others' quorum, and it takes f+1 accounts to convict anybody.
func CheckQuorum(status client.Status, c *roster.Change, next *roster.Roster, allowPause bool) error {
	if !status.CanOrder() {
		return fmt.Errorf("the cluster cannot order, so it cannot take a change; %s", Obstacle(status, c.Member.Number))
	}
	after, working := client.Status{Needed: next.Vouchers()}, []int{}
	newcomer := c.Op == roster.Add || c.Op == roster.Replace
	for _, m := range next.Members {
		s := statusOf(status, m.Number)
		if newcomer && m.Number == c.Member.Number || slices.Contains(status.Convicted(), m.Number) {
			s = client.MemberStatus{Member: m.Number}
		}
		after.Members = append(after.Members, s)
		if s.State == client.StateOrdering {
			working = append(working, m.Number)
		}
	}
	curable := newcomer && after.Spare() == -1 && len(working) > 0
	if after.CanOrder() || curable && allowPause {
		return nil
	}
	problem := fmt.Sprintf("the change would leave no live quorum: it takes %d of %d linked members to order, and only %s would be working",
		consensus.Quorum(len(next.Members)), len(next.Members), Members(working))
	if curable {
		return fmt.Errorf("%s; bring the others back first, or give --allow-pause to stop all ordering until member %d has caught up", problem, c.Member.Number)
	}
	return fmt.Errorf("%s; bring the others back first, or remove those that are down", problem)
}

// Obstacle says what keeps a cluster from ordering, and what to do. It quotes the member
// that a command is about, or else another that waits. Each knows what would mend it.
func Obstacle(status client.Status, about int) string {
	for _, m := range slices.Concat([]client.MemberStatus{statusOf(status, about)}, status.Members) {
		// One that is short of links knows too little of the others to advise.
		informed := (m.Doubted && m.Gap != nil) || len(m.Linked)+1 >= consensus.Quorum(len(status.Members))
		if informed && m.State != client.StateOrdering && m.Reason != "" {
			return fmt.Sprintf("member %d says: %s", m.Member, m.Reason)
		}
	}
	return `see "pawl status", and bring its members back first`
}

// Rejoin returns the change that gives a member a new stream, from where it says
// that its wormhole stands.
func Rejoin(status client.Status, member int) (*roster.Change, error) {
	switch s := statusOf(status, member); {
	case s.Member == 0:
		return nil, fmt.Errorf("there is no member %d", member)
	case !s.Reachable:
		return nil, fmt.Errorf("member %d must say where its wormhole stands, and does not answer (%s); start it, or replace it", member, s.Error)
	case s.Gap == nil && !status.CanOrder():
		// A member that has just started reports its gap only after asking its peers for frames.
		return nil, fmt.Errorf("member %d reports no gap, and the cluster cannot order; %s", member, Obstacle(status, member))
	case s.Gap == nil:
		return nil, fmt.Errorf("member %d reports no gap, and is %s; it needs a rejoin only once \"pawl status\" asks for one", member, s.State)
	default:
		return &roster.Change{Op: roster.Rejoin, Member: roster.Member{Number: member}, Stream: s.Stream, Origin: *s.Gap}, nil
	}
}

func statusOf(status client.Status, member int) client.MemberStatus {
	if i := slices.IndexFunc(status.Members, func(m client.MemberStatus) bool { return m.Member == member }); i >= 0 {
		return status.Members[i]
	}
	return client.MemberStatus{}
}

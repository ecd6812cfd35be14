package admin

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
)

// Preview returns the roster that a change would make of the file's latest, or
// why it cannot. A waiver leaves the roster as it is.
func Preview(file *cluster.Cluster, c *roster.Change) (*roster.Roster, error) {
	now := file.Chain.Latest()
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
// caught up. The members' status is their own word, so this guards against
// mistakes and not against liars.
func CheckQuorum(status client.Status, c *roster.Change, next *roster.Roster, allowPause bool) error {
	if !status.CanOrder() {
		return errors.New(`the cluster cannot order, so it cannot take a change; see "pawl status", and bring its members back first`)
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
		consensus.Quorum(len(next.Members)), len(next.Members), members(working))
	if curable {
		return fmt.Errorf("%s; bring the others back first, or give --allow-pause to stop all ordering until member %d has caught up", problem, c.Member.Number)
	}
	return fmt.Errorf("%s; bring the others back first, or remove those that are down", problem)
}

// Rejoin returns the change that gives a member a new stream, from where it says
// that its wormhole stands.
func Rejoin(status client.Status, member int) (*roster.Change, error) {
	switch s := statusOf(status, member); {
	case s.Member == 0:
		return nil, fmt.Errorf("there is no member %d", member)
	case !s.Reachable:
		return nil, fmt.Errorf("member %d must say where its wormhole stands, and does not answer (%s); start it, or replace it", member, s.Error)
	case s.Gap == nil:
		return nil, fmt.Errorf("member %d reports no gap, and is %s; it needs a rejoin only once \"pawl status\" asks for one", member, s.State)
	default:
		return &roster.Change{Op: roster.Rejoin, Member: roster.Member{Number: member}, Stream: s.Stream, Origin: *s.Gap}, nil
	}
}

// Waiver returns the admins' consent to a restart without the absent members, if
// that is all that the others wait for. A waiver holds for a whole epoch, so it
// must not be signed ahead of need.
func Waiver(status client.Status, absent []int) (*roster.Change, error) {
	if status.CanOrder() {
		return nil, errors.New(`the cluster can order, so it needs no restart; use "pawl member replace" or "pawl member remove" for a member that is gone`)
	}
	var epochs []uint64
	gap := false
	for _, m := range status.Members {
		switch gone := slices.Contains(absent, m.Member); {
		case gone && m.Reachable:
			return nil, fmt.Errorf("member %d answers, so it is not gone; the restart goes ahead by itself once all members are linked", m.Member)
		case !gone && !m.Reachable:
			return nil, fmt.Errorf("member %d does not answer (%s), and the restart needs it; start it first", m.Member, m.Error)
		case !gone:
			epochs, gap = append(epochs, m.Epoch), gap || m.Gap != nil
		}
	}
	if len(slices.Compact(epochs)) > 1 {
		return nil, errors.New("the members are in different epochs; let them link and catch up, and try again")
	}
	if !gap {
		return nil, errors.New(`no member reports a gap, so a restart would not help; see "pawl status"`)
	}
	return &roster.Change{Op: roster.Waive, Epoch: epochs[0], Absent: absent}, nil
}

func statusOf(status client.Status, member int) client.MemberStatus {
	if i := slices.IndexFunc(status.Members, func(m client.MemberStatus) bool { return m.Member == member }); i >= 0 {
		return status.Members[i]
	}
	return client.MemberStatus{}
}

package admin

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
)

// A waiver is often for a member that lies, and a liar can answer a status request
// as it likes. So nothing in this file takes an absent member's account for true.

// Waiver returns the admins' consent, yet to be signed, to a restart without the
// absent members, if the others are stuck without it. A waiver holds for a whole
// epoch, so it must not be signed ahead of need.
func Waiver(chain roster.Chain, status client.Status, absent []int) (*roster.Change, error) {
	if CanOrderWithout(status, absent) {
		return nil, errors.New(`the cluster can order, so it needs no restart; use "pawl member replace" or "pawl member remove" for a member that is gone`)
	}
	remaining := Remaining(status, absent)
	stuck, err := stuckMember(remaining)
	if err != nil {
		return nil, err
	}
	for _, m := range remaining {
		if m.Doubted {
			return nil, fmt.Errorf("member %d cannot vouch for the log, and the restart would rest on its word; %s", m.Member, Obstacle(status, m.Member))
		}
	}
	// A member judges a waiver by the roster of its own epoch, which is not the
	// latest if the others have ordered a change since it halted.
	r := chain.At(stuck.Size + 1)
	serial := 1
	for _, held := range heldWaivers(r, stuck.Epoch, remaining) {
		serial = max(serial, held.Serial()+1)
	}
	c := roster.NewWaiver(stuck.Epoch, serial, absent)
	c.Version = r.Version
	return c, nil
}

// stuckMember returns a member whose epoch needs a restart.
//
// Members in different epochs normally catch up by themselves. One that has halted
// for a restart cannot: a liar may have let it latch, and then gone on ordering with
// the others. Only a waiver for the epoch that it is still in frees it.
func stuckMember(remaining []client.MemberStatus) (client.MemberStatus, error) {
	for _, m := range remaining {
		if !m.Reachable {
			return client.MemberStatus{}, fmt.Errorf("member %d does not answer (%s), and the restart needs it; start it first", m.Member, m.Error)
		}
	}
	if len(remaining) == 0 {
		return client.MemberStatus{}, errors.New("no member would remain")
	}
	byEpoch := func(a, b client.MemberStatus) int { return cmp.Compare(a.Epoch, b.Epoch) }
	lowest, highest := slices.MinFunc(remaining, byEpoch).Epoch, slices.MaxFunc(remaining, byEpoch).Epoch
	for _, m := range remaining {
		if m.Epoch == lowest && (m.Halted || (m.Gap != nil && lowest == highest)) {
			return m, nil
		}
	}
	if lowest != highest {
		return client.MemberStatus{}, errors.New("the members are in different epochs; let them link and catch up, and try again")
	}
	return client.MemberStatus{}, errors.New(`no member reports a gap, so a restart would not help; see "pawl status"`)
}

// heldWaivers returns the waivers of an epoch that the members show, and that the
// admins did sign. A made-up one could otherwise drive the serial to its limit.
func heldWaivers(r *roster.Roster, epoch uint64, members []client.MemberStatus) []*roster.Change {
	var held []*roster.Change
	for _, m := range members {
		c, err := roster.ParseChange(m.Waiver)
		if err == nil && r.Waived(c, epoch, nil) == nil {
			held = append(held, c)
		}
	}
	return held
}

// CheckWaiver returns nil if a waiver that was signed earlier is still due, and the
// members would take it. They may hold this very one already.
func CheckWaiver(chain roster.Chain, status client.Status, c *roster.Change) error {
	due, err := Waiver(chain, status, c.Absent)
	if err != nil {
		return err
	}
	again := fmt.Sprintf("make it again with %q", RestartCommand(c.Absent))
	switch {
	case due.Epoch != c.Epoch:
		return fmt.Errorf("the waiver is for epoch %d, and the members are in %d; %s", c.Epoch, due.Epoch, again)
	case due.Version != c.Version:
		return fmt.Errorf("the waiver is for roster version %d, and the members are at %d; %s", c.Version, due.Version, again)
	}
	r := chain[c.Version].Roster
	for _, held := range heldWaivers(r, c.Epoch, Remaining(status, c.Absent)) {
		same := bytes.Equal(held.Statement(r.Cluster), c.Statement(r.Cluster))
		if held.Serial() >= c.Serial() && !same {
			return fmt.Errorf("the waiver has serial %d, and the members already hold one with serial %d, for %s; %s",
				c.Serial(), held.Serial(), Members(held.Absent), again)
		}
	}
	return nil
}

// Remaining returns the accounts of the members that are not absent.
func Remaining(status client.Status, absent []int) []client.MemberStatus {
	return slices.DeleteFunc(slices.Clone(status.Members), func(m client.MemberStatus) bool { return slices.Contains(absent, m.Member) })
}

// CanOrderWithout reports whether the members that are not absent can order among
// themselves.
func CanOrderWithout(status client.Status, absent []int) bool {
	members := Remaining(status, absent)
	for _, m := range status.Members {
		if slices.Contains(absent, m.Member) {
			// It still counts towards the cluster's size, as a member that is down.
			members = append(members, client.MemberStatus{Member: m.Member})
		}
	}
	status.Members = members
	return status.CanOrder()
}

// StillRunning returns those of the absent members that answered.
func StillRunning(status client.Status, absent []int) []int {
	return slices.DeleteFunc(slices.Clone(absent), func(member int) bool { return !statusOf(status, member).Reachable })
}

// Doubted returns those of the members that say that their data folder is new or old.
func Doubted(status client.Status, members []int) []int {
	return slices.DeleteFunc(slices.Clone(members), func(member int) bool { return !statusOf(status, member).Doubted })
}

// RestartCommand writes the command that makes a waiver for the absent members.
func RestartCommand(absent []int) string {
	command := "pawl member restart"
	for _, member := range absent {
		command += fmt.Sprint(" ", member)
	}
	return command
}

package logsim

import (
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/sim"
)

// admin changes the membership, one change at a time.
type admin struct {
	*client
	// roster is the one that holds once its latest change is ordered.
	roster *roster.Roster
	// waivers lists all that it has signed.
	waivers []*roster.Change
	// addsAfterRestart has it add a member once the cluster has restarted.
	addsAfterRestart bool
	// switches is how many more times it may try to switch a feature on.
	switches int
}

func newAdmin(r *run) *admin {
	a := &admin{client: r.newClient(adminKey), roster: r.first}
	r.Name(a.party, "admin")
	return a
}

func (a *admin) planChanges() {
	a.planned = 1 + a.Rand.IntN(2)
	if a.Chance(0.5) || a.Adversary == falseSupport {
		a.planSwitch()
	}
	var next func()
	next = func() {
		if len(a.unacknowledged) == 0 && !slices.ContainsFunc(a.hosts[a.Nodes:], a.catchingUp) {
			a.planned--
			a.change()
		}
		if a.planned > 0 {
			a.After(a.Between(timeout, 3*timeout), next)
		}
	}
	a.After(a.Between(0, a.Storm()), next)
}

// restarted runs when a restart is complete.
func (a *admin) restarted() {
	if !a.addsAfterRestart {
		return
	}
	a.addsAfterRestart = false
	a.planned++
	a.After(a.Between(0, timeout), func() {
		a.planned--
		a.add()
	})
}

func (a *admin) catchingUp(h *host) bool {
	return a.roster.Seats(h.number, h.key) && (h.replica == nil || h.replica.Roster().Version < a.roster.Version)
}

// change adds, removes or replaces a member, and leaves at most f liars. One that
// is replaced counts among the f, since its successor takes its links at once.
func (a *admin) change() {
	if a.switches > 0 && a.Rand.IntN(a.planned+1) == 0 {
		a.switchOn()
		return
	}
	n, correct := len(a.roster.Members), a.seated()
	leaving := sim.Pick(a.World, a.roster.Members...)
	liars := n - len(correct)
	if a.hostOf(leaving).liar != nil {
		liars--
	}
	switch op := sim.Pick(a.World, roster.Add, roster.Remove, roster.Replace); {
	case op == roster.Remove && n > 1 && liars <= consensus.Faults(n-1):
		a.order("remove", &roster.Change{Op: op, Member: roster.Member{Number: leaving.Number}})
	case op == roster.Replace && liars < consensus.Faults(n):
		successor := a.enrol(leaving.Number)
		a.hostOf(successor).replacesLiar = a.hostOf(leaving).liar != nil
		a.order("replace", &roster.Change{Op: op, Member: successor})
	default:
		a.add()
	}
}

func (a *admin) add() {
	a.order("add", &roster.Change{Op: roster.Add, Member: a.enrol(a.roster.Highest + 1)})
}

func (a *admin) enrol(number int) roster.Member {
	h := a.newHost(number, a.Chance(a.journals))
	h.joined = a.roster.Version + 1
	a.oracle.waste.fresh++
	a.Name(h.party, fmt.Sprintf("new member %d", number))
	seat := h.seat()
	seat.Addresses = []string{"sim"}
	return seat
}

// tend does what a member with an old folder asks for when no peer can supply
// the end of its stream. No other journaled member may ever need it.
func (a *admin) tend() {
	for _, h := range a.seated() {
		if !h.trouble.forgetful || !h.hole.Journaled() || h.replica == nil || h.astray != nil || len(a.unacknowledged) > 0 {
			continue
		}
		// A member that has yet to hear of the last rejoin still reports its gap.
		if s := h.replica.Status(); s.Gap != nil && h.replica.Roster().Version == a.roster.Version {
			a.order("rejoin", &roster.Change{Op: roster.Rejoin, Member: roster.Member{Number: h.number}, Stream: s.Stream, Origin: *s.Gap})
		}
	}
}

func (a *admin) order(what string, c *roster.Change) {
	a.Count("admin: " + what)
	a.Note(a.party, "%s member %d", what, c.Member.Number)
	c.Version = a.roster.Version
	c.Approvals = []roster.Approval{{Admin: adminKey, Signature: signer(adminKey)(c.Statement(cluster))}}
	next, err := a.roster.Apply(c)
	if err != nil {
		a.Fail("membership", "%s member %d: %v", what, c.Member.Number, err)
	}
	a.roster = next
	a.submit(atomicbcast.Change, c.Bytes())
}

package logsim

import (
	"slices"
	"time"

	api "github.com/pawl-bft/pawl/client"
	command "github.com/pawl-bft/pawl/internal/cluster/admin"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/sim"
)

// watch is the admin's routine in a cluster that can have a blackout. It runs
// `pawl member restart` once that has had a waiver to offer for its patience.
func (a *admin) watch() {
	patience := sim.Pick(a.World, 2*timeout, 6*timeout, 20*timeout)
	var stalled, doubting time.Duration
	var look func()
	look = func() {
		a.emptyLeftOut()
		stalled, doubting = stalled+timeout, doubting+timeout
		if !a.beyondWaivers() {
			doubting = 0
		} else if doubting > patience {
			a.endAbsences()
		}
		if w := a.offeredWaiver(a.faulty()); w == nil {
			stalled = 0
		} else if stalled > patience {
			stalled = 0
			a.waive(w)
		}
		a.After(timeout, look)
	}
	a.After(timeout, look)
}

// beyondWaivers reports that a member with an emptied folder waits, and that more than f
// are faulty with it. Its status then asks for those that are away.
func (a *admin) beyondWaivers() bool {
	waits := func(h *host) bool {
		return h.trouble.forgetful && h.replica != nil && h.replica.Status().State == replica.WaitingForFolder
	}
	return slices.ContainsFunc(a.hosts, waits) && a.chain().Latest().MayLack(a.faulty()) != nil
}

// chain returns the longest that a running correct member has.
func (a *admin) chain() roster.Chain {
	longest := roster.NewChain(a.first)
	for _, h := range a.hosts {
		if h.liar == nil && h.replica != nil && len(h.replica.Chain()) > len(longest) {
			longest = h.replica.Chain()
		}
	}
	return longest
}

// faulty lists the members that the admin would do without: the liars, those that are
// away or have a damaged or lost folder, and one that has lost the end of a journaled stream.
// So no waiver can rescue a run in which all members are correct and up.
//
// A liar that is being replaced keeps its links for a moment, and can use them to make
// a member latch in the new epoch. It then takes a waiver for the liar's number.
func (a *admin) faulty() (numbers []int) {
	latest := a.chain().Latest()
	halted := func(h *host) bool { return h.account().Halted }
	for _, m := range latest.Members {
		h := a.hostOf(m)
		lostStream := h.trouble.forgetful && h.hole.Journaled() && h.replica != nil && h.replica.Status().Gap != nil
		lostFolder := h.trouble.forgetful && h.account().Doubted
		impersonated := h.replacesLiar && h.joined == latest.Version && slices.ContainsFunc(a.hosts, halted)
		if h.liar != nil || h.trouble.away || h.trouble.rotten || lostStream || lostFolder || impersonated {
			numbers = append(numbers, m.Number)
		}
	}
	return numbers
}

// remaining lists the members that a waiver for the others would leave.
func (a *admin) remaining(absent []int) (hosts []*host) {
	for _, m := range a.chain().Latest().Members {
		if !slices.Contains(absent, m.Number) {
			hosts = append(hosts, a.hostOf(m))
		}
	}
	return hosts
}

// offeredWaiver returns the waiver that the command's own code makes of the members'
// status, or nil if it refuses.
func (a *admin) offeredWaiver(absent []int) *roster.Change {
	chain := a.chain()
	if chain.Latest().MayLack(absent) != nil {
		return nil
	}
	status := api.Status{Needed: chain.Latest().Vouchers()}
	for _, m := range chain.Latest().Members {
		h := a.hostOf(m)
		account := h.account()
		// A halted member must free itself if a correct peer can show it that the
		// cluster has gone on. No waiver may do that for it.
		overtakes := func(peer *host) bool { return peer.liar == nil && peer.cosigned.Size > account.Size }
		if account.Halted && !slices.Contains(absent, m.Number) && slices.ContainsFunc(a.remaining(absent), overtakes) {
			return nil
		}
		status.Members = append(status.Members, account)
	}
	w, _ := command.Waiver(chain, status, absent) // The admin looks again later.
	return w
}

// account is the host's answer to `pawl status`. A liar says that all is well.
func (h *host) account() api.MemberStatus {
	if h.replica == nil {
		return api.MemberStatus{Member: h.number}
	}
	s := h.replica.Status()
	account := api.MemberStatus{Member: h.number, Reachable: true, Size: s.Size, Linked: s.Linked, Epoch: s.Epoch}
	if h.liar != nil || s.State == replica.Ordering {
		account.State = api.StateOrdering
	}
	if h.liar == nil {
		account.Gap, account.Halted, account.Convicted, account.Doubted = s.Gap, s.Halted, s.Convicted, s.Doubted
	}
	if s.Waiver != nil {
		account.Waiver = s.Waiver.Bytes()
	}
	return account
}

// waive signs a waiver and hands it to each remaining member, unless they all hold one
// for the same members already.
func (a *admin) waive(w *roster.Change) {
	// At first the admin may suspect only those that are down.
	away := slices.DeleteFunc(slices.Clone(w.Absent), func(number int) bool { return !a.isAway(number) })
	if fewer := a.offeredWaiver(away); fewer != nil && !a.waived(fewer.Epoch) && a.Chance(0.5) {
		w = fewer
	}
	remaining := a.remaining(w.Absent)
	lacks := func(h *host) bool {
		s := h.replica.Status()
		return s.Epoch == w.Epoch && (s.Waiver == nil || !slices.Equal(s.Waiver.Absent, w.Absent))
	}
	if !slices.ContainsFunc(remaining, lacks) {
		return
	}
	w.Approve(cluster, adminPrivateKey)
	a.Note(a.party, "waives %v in epoch %d, with serial %d", w.Absent, w.Epoch, w.Serial())
	a.Count("admin: waiver")
	if a.waived(w.Epoch) && !a.waived(w.Epoch, w.Absent...) {
		a.Count("admin: second waiver")
	}
	a.waivers = append(a.waivers, w)
	for _, h := range remaining {
		// A member in another epoch refuses it, and the admin looks again later.
		h.later(a.Between(0, 2*sim.Latency), func() { _ = h.replica.Waive(w) })
	}
	a.afterWaiver()
}

func (a *admin) isAway(number int) bool {
	return slices.ContainsFunc(a.hosts, func(h *host) bool { return h.number == number && h.trouble.away })
}

// waived reports whether one of the epoch's waivers names all those members.
func (a *admin) waived(epoch uint64, members ...int) bool {
	return slices.ContainsFunc(a.waivers, func(w *roster.Change) bool {
		return w.Epoch == epoch && !slices.ContainsFunc(members, func(number int) bool { return !slices.Contains(w.Absent, number) })
	})
}

// emptyLeftOut follows the advice of each member whose status says that it was left out.
func (a *admin) emptyLeftOut() {
	for _, h := range a.hosts {
		if h.liar == nil && h.replica != nil && h.replica.Status().LeftOut {
			a.Count("admin: left out by its status")
			h.emptyFolder()
			h.stop(a.Between(0, timeout))
		}
	}
}

// emptyFolder is what a member asks for when a restart has left it out.
func (h *host) emptyFolder() {
	named := slices.ContainsFunc(h.admin.waivers, func(w *roster.Change) bool { return slices.Contains(w.Absent, h.number) })
	if !named && h.astray == nil && !h.trouble.forgetful {
		h.Fail("restart", "member %d says that it was left out, and no waiver names it", h.number)
	}
	h.Count("admin: folder emptied")
	h.oracle.waste.fresh++
	h.Note(h.party, "gets an empty folder")
	h.folder, h.astray, h.trouble.forgetful = vfs.NewMem(), nil, true
	h.folder.SetHook(h.beforeWrite)
	// It now counts as one of the f. With a journal it may need a rejoin by the
	// admin, which takes a quorum of the others.
	if h.hole.Journaled() {
		h.endAbsences()
	}
}

package logsim

import (
	"slices"

	"github.com/pawl-bft/pawl/internal/sim"
)

// absences are outages that outlast the storm. The others must finish their work
// without a member that is away, if need be under a waiver. Then it comes back.
type absences struct {
	// leaver goes away in a blackout as soon as it has synced a decision that no
	// other correct member has synced. A restart without it then abandons that.
	leaver *host
	// swap is set until a waived member has come back while another went away.
	swap bool
}

// planAbsences sends up to spare correct members away.
func (r *run) planAbsences(spare int, liars bool) {
	correct := r.seated()
	r.Rand.Shuffle(len(correct), func(i, j int) { correct[i], correct[j] = correct[j], correct[i] })
	// Each member that was waived while correct counts as one of the f. Without
	// liars a second one does no harm, as any two quorums share a correct member.
	r.absences.swap = !liars && r.Chance(0.8)
	for i, h := range correct[:1+r.Rand.IntN(spare)] {
		if i == 0 && r.Chance(0.5) {
			r.absences.leaver = h
			continue
		}
		r.After(r.Between(0, r.Storm()), func() {
			h.goAway()
			r.cutPower(sim.Pick(r.World, 0, 0.4, 1, 1))
		})
	}
}

// leaveIfAhead runs after each of the host's syncs.
func (h *host) leaveIfAhead() {
	level := func(other *host) bool { return other != h && other.promises.durable >= h.promises.durable }
	if h.absences.leaver == h && h.Storm() > 0 && h.promises.durable > 0 && !slices.ContainsFunc(h.seated(), level) {
		h.absences.leaver = nil
		h.goAway()
		h.cutPower(1)
	}
}

func (h *host) goAway() {
	h.trouble.away = true
	if h.replica != nil {
		h.crash("and stays away", true, 0)
	}
}

func (h *host) comeBack() {
	h.Note(h.party, "comes back")
	h.trouble.away = false
	h.After(0, h.start)
}

func (r *run) away() []*host {
	return slices.DeleteFunc(slices.Clone(r.hosts), func(h *host) bool { return !h.trouble.away })
}

// afterWaiver may upset the restart that a waiver has just allowed: a waived member
// comes back in the middle of it, and perhaps another goes away.
func (r *run) afterWaiver() {
	if len(r.away()) == 0 || (!r.absences.swap && r.Chance(0.7)) {
		return
	}
	r.After(r.Between(0, sim.Pick(r.World, 4*sim.Latency, 4*sim.Latency, timeout, 4*timeout)), func() {
		away := r.away()
		if len(away) == 0 {
			return
		}
		lostData := slices.ContainsFunc(r.hosts, func(h *host) bool { return h.trouble.forgetful })
		if r.absences.swap && !lostData {
			r.absences.swap = false
			sim.Pick(r.World, r.seated()...).goAway()
		}
		sim.Pick(r.World, away...).comeBack()
	})
}

// endAbsences brings back all that are away, and reports whether there were any.
func (r *run) endAbsences() bool {
	away := r.away()
	for _, h := range away {
		h.comeBack()
	}
	return len(away) > 0
}

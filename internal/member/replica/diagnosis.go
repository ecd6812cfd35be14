package replica

import (
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/member/advice"
	"github.com/pawl-bft/pawl/internal/member/doubt"
	"github.com/pawl-bft/pawl/internal/member/epoch"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/internal/member/signing"
	"github.com/pawl-bft/pawl/internal/member/step"
)

// diagnosis explains a member that is short of signers, its own wormhole included.
type diagnosis struct {
	r       *Replica
	cluster advice.Cluster
	// restarting is set while the member waits for a restart, and gap while its stream
	// cannot go on.
	restarting, gap bool
	// unchecked counts the linked members that may yet turn out to have a gap.
	unchecked int
}

func diagnose(r *Replica, view restart.View) diagnosis {
	d := diagnosis{
		r: r, cluster: advice.Cluster{Admins: len(view.Roster.Admins.Keys) > 0},
		restarting: r.halted || r.restart.State(view) != restart.Running, gap: ownStream{r}.state() == signing.Gap,
	}
	convicted := r.core.Status().Convicted
	for _, seat := range view.Roster.Members {
		m := advice.Member{Number: seat.Number, Convicted: slices.Contains(convicted, r.epochs.StreamOf(seat.Number))}
		switch p := r.peers.Get(m.Number); {
		case m.Number == r.cfg.Member:
			m.Gap, m.Doubted = d.gap || r.doubt.Incomplete(), r.doubt.Doubted()
		case p == nil:
			m.Absent = true
		default:
			m.Gap, m.Doubted = doubt.HasGap(p.Report) || doubt.Incomplete(p.Report), p.Report.GetFolder().GetDoubted()
			if !m.Gap && !m.Convicted && (p.Report == nil || p.Report.GetFolder().GetUnchecked()) {
				d.unchecked++
			}
		}
		d.cluster.Members = append(d.cluster.Members, m)
	}
	return d
}

// state is Ordering if the diagnosis finds nothing.
func (d diagnosis) state() (State, string) {
	r := d.r
	stuck := d.restarting || !d.cluster.CanOrder()
	linked, quorum := len(r.peers), consensus.Quorum(len(d.cluster.Members))
	switch {
	case stuck && r.doubt.Doubted() && (d.restarting || d.gap):
		return WaitingForFolder, d.doubt() + ": " + d.cluster.Remedy() + d.firstStart()
	case d.restarting:
		return WaitingForMembers, "the restart after a blackout needs every member: " + d.cluster.Remedy()
	case linked+1 < quorum:
		return WaitingForMembers, fmt.Sprintf("it has links to %d other members, and needs %d", linked, quorum-1)
	case stuck && r.doubt.Incomplete():
		return CatchingUp, "it is asking the other members for what its data folder lacks"
	case stuck:
		return WaitingForMembers, "too few linked members can sign: " + d.cluster.Remedy()
	case d.gap && d.cluster.Spare() < d.unchecked:
		return WaitingForMembers, r.signing.GapCause() + ": it waits for the others to compare their data folders with their wormholes"
	case d.gap:
		return WaitingForWormhole, d.ownGap()
	}
	return Ordering, ""
}

func (d diagnosis) doubt() string {
	switch {
	case d.r.doubt.Cause() == doubt.New:
		return "its data folder is new, or not mounted"
	case epoch.Journaled(d.r.signing.Mark()):
		// Journal values have no order, so either may be the old one.
		return "its data folder does not match its wormhole's journal"
	}
	return "its data folder is older than its wormhole"
}

func (d diagnosis) ownGap() string {
	r, cause := d.r, d.r.signing.GapCause()
	if r.doubt.Cause() != doubt.None && !epoch.Journaled(r.signing.Mark()) {
		cause = d.doubt()
	}
	_, alone := r.epochs.OwnRejoin(r.cfg.Key, epoch.Rejoin(r.cfg.Member, r.own, r.signing.Mark()).Bytes())
	return cause + ": " + d.cluster.Rejoin(r.cfg.Member, alone)
}

// firstStart names the command for a member that has never run, unless the wormhole
// shows that it has.
func (d diagnosis) firstStart() string {
	r := d.r
	seat, _ := r.epochs.Roster().Member(r.cfg.Member)
	verifier, err := r.cfg.Verifier(seat.WormholeKind, seat.WormholeIdentity)
	if err != nil || r.doubt.Cause() != doubt.New {
		return ""
	}
	origin, mark := verifier.Origin(), r.signing.Mark()
	unused := mark.Journal == origin.Journal && doubt.Trace{Counter: origin.ID}.Explains(mark.ID, r.cfg.Jump())
	if !unused || (ownStream{r}).head().Mark != origin {
		return ""
	}
	return ". Only if it has never run before: `pawl member first-start`"
}

// warnings logs the diagnosis of a member whose folder is in doubt, when it changes.
// Peers can change it at will, so two lines are at least a timeout apart.
type warnings struct {
	last string
	next time.Time
}

func (w *warnings) step(r *Replica) {
	if r.doubt.Cause() == doubt.None || r.own == 0 {
		w.last = ""
		return
	}
	state, reason := diagnose(r, r.restartView()).state()
	if (state != WaitingForFolder && state != WaitingForWormhole) || reason == w.last || !r.out.Due(r.now, w.next) {
		return
	}
	w.last, w.next = reason, r.now.Add(r.cfg.Timeout)
	if state == WaitingForWormhole && (ownStream{r}).gap() {
		r.out.Note(step.Warning, "%s", reason)
	} else {
		r.out.Note(step.Alarm, "%s", reason)
	}
}

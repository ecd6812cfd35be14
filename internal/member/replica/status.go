package replica

import (
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/member/divergence"
	"github.com/pawl-bft/pawl/internal/member/peers"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/internal/member/signing"
	"github.com/pawl-bft/pawl/wormhole"
)

// State is what a member is doing.
type State int

// Only a member that is Ordering counts towards a quorum.
const (
	Ordering State = iota
	CatchingUp
	WaitingForMembers
	WaitingForWormhole
	WaitingForFolder
	Removed
	// Diverged still orders, but counts as one of the f faulty members.
	Diverged
)

// Status is a member's account of itself. It names members, not streams.
type Status struct {
	State State
	// Reason says why it is not ordering.
	Reason string

	Epoch, Decided, Round uint64
	// Size is the log's, and First the first index that has not been pruned.
	Size, First uint64
	// Stream is the own stream's number, or 0. Gap is where the wormhole stands
	// if that stream cannot go on.
	Stream int
	Gap    *wormhole.Mark
	// Waiver is the admins' waiver for this epoch, or nil. Halted is set if the member
	// has latched a restart. LeftOut is set if it needs an empty data folder to go on.
	Waiver          *roster.Change
	Halted, LeftOut bool
	// Doubted is set if it keeps out of a restart, because its folder is new or old.
	Doubted bool

	// Features holds those that are on.
	Features feature.Set

	// Finding is what it has found out about its state. Differing lists the linked
	// members that have another.
	Finding   divergence.Finding
	Differing []int

	Linked, Suspected, Convicted []int
	// Peers holds each linked member's last decided instance, by its own word.
	Peers map[int]uint64
	// Queued is the weight of the batches that wait for a frame. Unordered counts
	// the frames that wait for a cut, and Holes the runs of damaged frames.
	Queued, Unordered, Holes int
}

// Chain returns the verified rosters.
func (r *Replica) Chain() roster.Chain { return r.records.Chain }

// Roster returns the roster that the next instance runs under.
func (r *Replica) Roster() *roster.Roster { return r.epochs.Roster() }

// Stream returns the number of the own stream, or 0.
func (r *Replica) Stream() int { return r.own }

// Streams returns the streams that are read in this epoch, in the order of a cut.
func (r *Replica) Streams() []int {
	var streams []int
	for _, m := range r.intake.group.Members {
		streams = append(streams, m.Number)
	}
	return streams
}

// Coordinator returns the member that is to propose next.
func (r *Replica) Coordinator() int { return r.intake.owner(r.core.Status().Coordinator) }

// Status describes the member.
func (r *Replica) Status() Status {
	core, view := r.core.Status(), r.restartView()
	s := Status{
		Epoch: view.Epoch, Decided: view.Decided, Round: core.Round, Stream: r.own,
		Size: r.log.tree.Size(), First: r.log.tree.First(),
		Waiver: r.restart.Waiver(view), Halted: r.restart.Halted(view), LeftOut: r.restart.LeftOut(view),
		Peers: map[int]uint64{}, Queued: core.Queued, Unordered: core.Unordered, Holes: r.mending.Holes(),
	}
	s.Features, s.Doubted = r.epochs.Features(), r.doubt.Doubted()
	s.Finding, s.Differing = r.Finding(), r.divergence.Differing(r.peers)
	s.State, s.Reason = r.state(view)
	if (ownStream{r}).state() == signing.Gap {
		s.Gap = new(r.signing.Mark())
	}
	for _, p := range r.peers {
		s.Linked, s.Peers[p.Number] = append(s.Linked, p.Number), p.Report.GetDecided()
	}
	for _, stream := range core.Suspected {
		s.Suspected = append(s.Suspected, r.intake.owner(stream))
	}
	for _, stream := range core.Convicted {
		s.Convicted = append(s.Convicted, r.intake.owner(stream))
	}
	return s
}

// state gives the first reason why the member is not ordering.
func (r *Replica) state(view restart.View) (State, string) {
	latest, signer, linked := r.records.Chain.Latest(), ownStream{r}.state(), len(r.peers)
	diagnosed, reason := diagnose(r, view).state()
	outrun := r.transfer.view().Outrun()
	ahead := r.peers.Count(func(p *peers.Peer) bool { return p.Report.GetDecided() > view.Decided+4*limit.WindowInstances })
	switch {
	case !r.records.EverSeated(r.cfg.Member, r.cfg.Key):
		return WaitingForMembers, "no roster that it knows lists it: add it with `pawl member add`, or check its member number and key"
	case !latest.Seats(r.cfg.Member, r.cfg.Key):
		return Removed, removedReason
	case r.restart.LeftOut(view):
		return WaitingForMembers, "it was waived, and the restart has since gone another way: " + restart.LeftOutAdvice
	case r.transfer.Chosen() == nil && r.transfer.baseless:
		return CatchingUp, baselessReason
	case r.transfer.Chosen() != nil || r.transfer.Stranded():
		return CatchingUp, "it is fetching a snapshot"
	case r.cfg.Retain == 0 && outrun > 0 && outrun == linked:
		return CatchingUp, "the linked members have pruned what it lacks: start a member that has not, or set retain here to accept a snapshot"
	case r.own == 0 || (ahead >= min(latest.Vouchers(), max(1, linked)) && !r.halted):
		return CatchingUp, "it is replaying what the others have ordered"
	case r.signing.Failure() != nil:
		return WaitingForWormhole, r.signing.Failure().Error()
	case diagnosed != Ordering:
		return diagnosed, reason
	case signer == signing.Asking || signer == signing.Comparing || !r.doubt.MayDraft():
		return CatchingUp, "it is comparing its own stream with its wormhole and the other members"
	case r.Finding().Wrong():
		return Diverged, r.Finding().String()
	}
	return Ordering, ""
}

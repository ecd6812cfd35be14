package replica

import (
	"fmt"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/limit"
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
	Removed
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

	Linked, Suspected, Convicted []int
	// Peers holds each linked member's last decided instance, by its own word.
	Peers map[int]uint64
	// Queued is the weight of the batches that wait for a frame. Unordered counts
	// the frames that wait for a cut, and Holes the runs of damaged frames.
	Queued, Unordered, Holes int
}

// Chain returns the verified rosters.
func (r *Replica) Chain() roster.Chain { return r.records.chain }

// Roster returns the roster that the next instance runs under.
func (r *Replica) Roster() *roster.Roster { return r.seating.roster() }

// Stream returns the number of the own stream, or 0.
func (r *Replica) Stream() int { return r.seating.own }

// Coordinator returns the member that is to propose next.
func (r *Replica) Coordinator() int { return r.seating.member(r.core.Status().Coordinator) }

// Status describes the member.
func (r *Replica) Status() Status {
	core := r.core.Status()
	s := Status{
		Epoch: r.seating.epoch, Decided: r.core.Decided(), Round: core.Round, Stream: r.seating.own,
		Peers: map[int]uint64{}, Queued: core.Queued, Unordered: core.Unordered, Holes: len(r.mender.holes),
	}
	s.State, s.Reason = r.state()
	s.Size, s.First = r.Log().Tree().Size(), r.Log().Tree().First()
	if r.signer.gap {
		s.Gap = r.signer.mark
	}
	for _, p := range r.peers {
		s.Linked, s.Peers[p.number] = append(s.Linked, p.number), p.report.GetDecided()
	}
	for _, stream := range core.Suspected {
		s.Suspected = append(s.Suspected, r.seating.member(stream))
	}
	for _, stream := range core.Convicted {
		s.Convicted = append(s.Convicted, r.seating.member(stream))
	}
	return s
}

func (r *Replica) state() (State, string) {
	s, latest := &r.signer, r.records.chain.Latest()
	quorum := consensus.Quorum(len(r.seating.roster().Members))
	ahead := r.countPeers(func(p *peer) bool { return p.report.GetDecided() > r.core.Decided()+4*limit.WindowInstances })
	switch {
	case !r.records.everSeated(r.cfg.Member, r.cfg.Key):
		return WaitingForMembers, "no roster that it knows lists it: add it with `pawl member add`, or check its member number and key"
	case !latest.Seats(r.cfg.Member, r.cfg.Key):
		return Removed, removedReason
	case r.transfer.incoming != nil || r.transfer.stranded != 0:
		return CatchingUp, "it is fetching a snapshot"
	case r.cfg.Retain == 0 && r.outrunBy() > 0 && r.outrunBy() == len(r.peers):
		return CatchingUp, "the linked members have pruned what it lacks: start a member that has not, or set retain here to accept a snapshot"
	case r.seating.own == 0 || ahead >= min(latest.Vouchers(), max(1, len(r.peers))):
		return CatchingUp, "it is replaying what the others have ordered"
	case s.failure != nil:
		return WaitingForWormhole, s.failure.Error()
	case r.inBlackout():
		return WaitingForMembers, "the restart after a blackout needs every member: start them all, or run `pawl member restart` for one that is gone for good"
	case len(r.peers)+1 < quorum:
		return WaitingForMembers, fmt.Sprintf("it has links to %d other members, and needs %d", len(r.peers), quorum-1)
	case len(r.peers)+1-len(r.gaps()) < quorum:
		return WaitingForMembers, "too few linked members can sign, so no rejoin can be ordered: start the others, or run `pawl member restart` for one that is gone for good"
	case s.gap && s.mark != nil:
		return WaitingForWormhole, r.gapReason()
	case s.mark == nil || !s.greeted || (s.draft == nil && *s.mark != r.ownHead().Mark):
		return CatchingUp, "it is comparing its own stream with its wormhole and the other members"
	}
	return Ordering, ""
}

// Streams returns the streams that are read in this epoch, in the order of a cut.
func (r *Replica) Streams() []int {
	var streams []int
	for _, m := range r.intake.Load().group.Members {
		streams = append(streams, m.Number)
	}
	return streams
}

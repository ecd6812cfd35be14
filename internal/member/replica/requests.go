package replica

import (
	"errors"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/internal/member/signing"
)

// ErrNotOrdering reports a member that has no stream to put anything in just now.
var ErrNotOrdering = errors.New("this member cannot order at the moment: try another")

// Submit queues a batch whose signature has been checked. If its fate is known
// already, it returns that instead. Otherwise the verdict is zero, and the batch
// shows in a later decision, unless Effects.Reset comes first.
func (r *Replica) Submit(b *atomicbcast.Batch) (atomicbcast.Placement, error) {
	// Out of turn is not final here: the predecessor may be on its way.
	if p := r.core.Lookup(b.BatchHeader); p.Verdict != atomicbcast.Ordered && p.Verdict != atomicbcast.OutOfTurn {
		return p, nil
	}
	if b.Kind != atomicbcast.Change && r.lacksRoom() {
		return atomicbcast.Placement{}, ErrDiskFull
	}
	if !r.mayCarry() {
		return atomicbcast.Placement{}, ErrNotOrdering
	}
	err := r.core.Submit(b)
	if errors.Is(err, atomicbcast.ErrOutOfTurn) {
		return atomicbcast.Placement{Verdict: atomicbcast.OutOfTurn}, nil
	}
	return atomicbcast.Placement{}, err
}

// hasStream reports whether what is queued now can be expected to get into a frame.
func (r *Replica) hasStream() bool {
	return r.own != 0 && !r.halted && ownStream{r}.state() != signing.Gap && r.signing.Failure() == nil &&
		!r.transfer.Stranded() && r.restart.State(r.restartView()) == restart.Running
}

// mayCarry reports whether the member takes batches. One that is in debt takes none, so
// that it is never overdrawn.
func (r *Replica) mayCarry() bool { return r.hasStream() && r.intake.accounts.MayCarry(r.cfg.Member) }

// Barrier asks for a barrier to be ordered. Once Effects.Barrier has reached the
// ticket, the log holds everything that was acknowledged before this call.
func (r *Replica) Barrier() (ticket uint64, err error) {
	if !r.hasStream() {
		return 0, ErrNotOrdering
	}
	return r.barrier.Request(), nil
}

func (r *Replica) stepBarrier() {
	if !r.barrier.Due() || !r.mayCarry() {
		return
	}
	// A full queue empties with the next frame, which brings another step.
	if err := r.barrier.Send(r.core.Size(), r.core.Submit); !errors.Is(err, atomicbcast.ErrOverloaded) {
		r.fail(err)
	}
}

// Propose makes this member take part in a named agreement. The decision shows in
// Effects.Agreed, also if it was made long ago. Propose again after Effects.Reset.
func (r *Replica) Propose(t atomicbcast.Topic, value string) error {
	if _, ok := r.core.Agreed(t); ok {
		r.agreements.add(r.core, t)
		return nil
	}
	if r.own == 0 {
		return ErrNotOrdering
	}
	return r.core.Propose(t, value)
}

// agreements holds the decisions of named agreements until they are durable.
type agreements []undurable

type undurable struct {
	// instance must be durable before the operator is told.
	instance uint64
	Agreement
}

func (as *agreements) add(core *atomicbcast.Machine, t atomicbcast.Topic) {
	decision, _ := core.Agreed(t)
	*as = append(*as, undurable{core.Decided(), Agreement{Topic: t, Decision: decision}})
}

func (as *agreements) waiting() bool { return len(*as) > 0 }

// durable removes and returns those that the instances up to the given one decided.
func (as *agreements) durable(instance uint64) (told []Agreement) {
	for as.waiting() && (*as)[0].instance <= instance {
		told, *as = append(told, (*as)[0].Agreement), (*as)[1:]
	}
	return told
}

package replica

import (
	"errors"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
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
	if !r.hasStream() {
		return atomicbcast.Placement{}, ErrNotOrdering
	}
	err := r.core.Submit(b)
	if errors.Is(err, atomicbcast.ErrOutOfTurn) {
		return atomicbcast.Placement{Verdict: atomicbcast.OutOfTurn}, nil
	}
	return atomicbcast.Placement{}, err
}

func (r *Replica) hasStream() bool {
	return r.seating.own != 0 && !r.signer.gap && !r.inBlackout() && r.signer.failure == nil && r.transfer.stranded == 0
}

// Propose makes this member take part in a named agreement. The decision shows in
// Effects.Agreed, also if it was made long ago. Propose again after Effects.Reset.
func (r *Replica) Propose(t atomicbcast.Topic, value string) error {
	if _, ok := r.core.Agreed(t); ok {
		r.tellWhenDurable(t)
		return nil
	}
	if r.seating.own == 0 {
		return ErrNotOrdering
	}
	return r.core.Propose(t, value)
}

// untold is a decision that may not be durable yet.
type untold struct {
	instance uint64
	Agreement
}

func (r *Replica) tellWhenDurable(t atomicbcast.Topic) {
	decision, _ := r.core.Agreed(t)
	r.untold = append(r.untold, untold{r.core.Decided(), Agreement{Topic: t, Decision: decision}})
}

func (r *Replica) tellAgreements() {
	r.untold = slices.DeleteFunc(r.untold, func(u untold) bool {
		if u.instance <= r.disk.durable {
			r.out.Agreed = append(r.out.Agreed, u.Agreement)
		}
		return u.instance <= r.disk.durable
	})
}

package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/format/wire"
)

// refusalSet holds each member's latest refusal.
type refusalSet map[*member]refusalError

func (s refusalSet) note(m *member, err error) {
	if r, ok := errors.AsType[refusalError](err); ok {
		s[m] = r
	}
}

// agreed reports whether f+1 of the present members gave that reason.
func (s refusalSet) agreed(p *membership, reason wire.Refusal_Reason) bool {
	n := 0
	for m, r := range s {
		if r.GetReason() == reason && p.has(m) {
			n++
		}
	}
	return n >= p.vouchers()
}

// verdict returns the final error that f+1 members have given, if there is one.
func (s refusalSet) verdict(p *membership) error {
	var chosen refusalError
	for _, r := range s {
		if r.believed() != nil && s.agreed(p, r.GetReason()) &&
			(chosen.Refusal == nil || r.GetFirstIndex() < chosen.GetFirstIndex()) {
			chosen = r
		}
	}
	return chosen.believed()
}

// explain marks a timeout that f+1 members put down to overload.
func (s refusalSet) explain(p *membership, err error) error {
	if errors.Is(err, context.DeadlineExceeded) && s.agreed(p, wire.Refusal_OVERLOADED) {
		return fmt.Errorf("%w; send less, or try later: %w", ErrOverloaded, err)
	}
	return err
}

// inTurn orders the members from the one after last, or from a random one so that
// clients spread out. Those to be avoided come at the end.
func (d *directory) inTurn(last *member) []*member {
	members := d.present().members
	start := slices.Index(members, last) + 1
	if start == 0 {
		start = rand.N(len(members))
	}
	var good, avoided []*member
	for _, m := range slices.Concat(members[start:], members[:start]) {
		if m.avoided() {
			avoided = append(avoided, m)
		} else {
			good = append(good, m)
		}
	}
	return append(good, avoided...)
}

// askAny tries members one after another until try, which verifies what it gets,
// succeeds. A refusal is final once f+1 members give it and no other can help.
//
// If only is not nil, no other member is asked and its refusals are believed.
// Otherwise order, unless it is nil, says whom to ask first.
func (d *directory) askAny(ctx context.Context, only *member, order func() []*member, try func(context.Context, *member) error) error {
	switch {
	case only != nil:
		order = func() []*member { return []*member{only} }
	case order == nil:
		order = func() []*member { return d.inTurn(nil) }
	}
	ctx, cancel := d.life.withTimeout(ctx)
	defer cancel()
	refusals := refusalSet{}
	for patience := 2 * wire.Poll; ; {
		late := false
		if only != nil {
			// The number may have passed to a successor, or to nobody.
			number := only.number
			only = d.present().member(number)
			if only == nil {
				return fmt.Errorf("member %d has been removed from the cluster", number)
			}
		}
		for _, m := range order() {
			attempt, cancel := context.WithTimeout(ctx, patience)
			err := try(attempt, m)
			if err != nil && attempt.Err() != nil {
				err, late = errSlow, true
			}
			cancel()
			if err == nil {
				return nil
			}
			if ctx.Err() != nil {
				return refusals.explain(d.present(), d.stopped(ctx))
			}
			m.blame(err)
			refusals.note(m, err)
		}
		if err := cmp.Or(refusals[only].believed(), refusals.verdict(d.present())); err != nil {
			return err
		}
		if only != nil {
			// A member that is gone cannot tell of the change that replaced it.
			d.refresh(ctx)
		}
		if late {
			patience *= 2
		}
		pause(ctx, retryPause)
	}
}

// reply is what one member made of a request.
type reply[T any] struct {
	member *member
	value  T
	err    error
}

// askAll asks every member at once, and again after each failure, until ctx ends.
func askAll[T any](ctx context.Context, d *directory, members []*member, ask func(context.Context, *member) (T, error)) <-chan reply[T] {
	replies := make(chan reply[T])
	for _, m := range members {
		d.life.spawn(func() {
			for wait := retryPause; ; wait = min(2*wait, 5*retryPause) {
				value, err := ask(ctx, m)
				if err != nil && ctx.Err() == nil {
					m.blame(err)
				}
				select {
				case replies <- reply[T]{m, value, err}:
				case <-ctx.Done():
					return
				}
				if err == nil || !pause(ctx, wait) {
					return
				}
			}
		})
	}
	return replies
}

// errSuperseded ends a count of members' answers, as others now count.
var errSuperseded = errors.New("the membership changed")

// underOneMembership runs count until it finishes with no change of membership.
func underOneMembership[T any](ctx context.Context, d *directory, count func(context.Context, *membership) (T, error)) (T, error) {
	ctx, cancel := d.life.withTimeout(ctx)
	defer cancel()
	for {
		p := d.present()
		attempt, cancel := context.WithCancel(ctx)
		value, err := count(attempt, p)
		cancel()
		if !errors.Is(err, errSuperseded) && d.present() == p {
			return value, err
		}
	}
}

// pause reports whether ctx outlived d.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

package client

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/pawl-bft/pawl/client/internal/heads"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

const (
	// grace is the least time that a poll waits for members beyond those it needs.
	// It is twice wire.Settle, for which a correct member may hold its answer.
	grace = 2 * wire.Settle
	// unsettledPatience is how long a poll waits for an unsettled member where no
	// barrier can be had. It covers the wait of one that has started again, on
	// default settings.
	unsettledPatience = 4 * time.Second
)

// Why a member that has answered a poll is asked again.
var (
	errUnsettled    = fmt.Errorf("%w: it may have signed a later checkpoint, and the cluster must order again before it knows where the log ends", errSlow)
	errBeforeChange = fmt.Errorf("%w: its checkpoint is from before the last change of membership", errSlow)
)

var errNoRoomForBarrier = fmt.Errorf("%w, and they cannot tell where the log ends until they can order again: "+
	"`pawl status` says how to make room. `pawl log --node N` reads one member's copy, which may lack the last entries", ErrDiskFull)

// pollHeads asks every member for its head, and returns the largest believed
// checkpoint once the mode is satisfied.
func pollHeads(ctx context.Context, d *directory, mode heads.Mode) (ledger.Cosigned, error) {
	return pollHeadsUpTo(ctx, d, mode, math.MaxUint64)
}

// pollHeadsUpTo is pollHeads, but any checkpoint of the sufficient size ends it.
func pollHeadsUpTo(ctx context.Context, d *directory, mode heads.Mode, sufficient uint64) (ledger.Cosigned, error) {
	return underOneMembership(ctx, d, func(ctx context.Context, present *membership) (ledger.Cosigned, error) {
		p := &headPoll{
			directory: d, present: present, mode: mode, count: heads.NewPoll(mode, present.latest()),
			began: time.Now(), refusals: refusalSet{}, barrierRefusals: refusalSet{},
		}
		return p.run(ctx, sufficient)
	})
}

// recentSize returns a size that the log had reached within the last moment.
func recentSize(ctx context.Context, d *directory) (uint64, error) {
	present := d.present()
	if polled := present.polled.Load(); polled != nil && time.Since(*polled) < safeIdle/2 {
		return present.trust.Reached(), nil
	}
	head, err := pollHeads(ctx, d, heads.Recent)
	return max(head.Size, d.present().trust.Reached()), err
}

// headPoll does the asking and the timing for a heads.Poll, which has the rules.
type headPoll struct {
	directory *directory
	present   *membership
	mode      heads.Mode
	count     *heads.Poll
	began     time.Time

	refusals, barrierRefusals refusalSet
	// These are nil until the count calls for them.
	barriers                <-chan reply[*heads.Answer]
	graceEnds, patienceEnds <-chan time.Time
}

func (p *headPoll) run(ctx context.Context, sufficient uint64) (ledger.Cosigned, error) {
	replies, patience := p.ask(ctx, &wire.HeadRequest{Settle: p.mode.Settles()}), withinHalf(ctx, unsettledPatience)
	for {
		select {
		case r := <-replies:
			p.refusals.note(r.member, r.err)
			p.hear(r)
			if err := p.refusals.verdict(p.present); err != nil && !p.count.HasMinimum() {
				return ledger.Cosigned{}, err
			}
		case r := <-p.barriers:
			delete(p.barrierRefusals, r.member)
			p.barrierRefusals.note(r.member, r.err)
			p.hear(r)
		case <-p.graceEnds:
			p.count.EndGrace()
		case <-p.patienceEnds:
			p.count.EndPatience()
		case <-p.present.superseded:
			return ledger.Cosigned{}, errSuperseded
		case <-ctx.Done():
			return ledger.Cosigned{}, p.refusals.explain(p.present, p.directory.stopped(ctx))
		}
		if head := p.present.trust.Newest(); head.Size >= sufficient || p.count.Done(head.Size) {
			if p.mode == heads.Recent || p.mode == heads.Newest {
				p.present.polled.Store(new(time.Now()))
			}
			return head, nil
		}
		if p.stuck(patience) {
			return ledger.Cosigned{}, errNoRoomForBarrier
		}
		if p.graceEnds == nil && p.count.HasMinimum() {
			p.graceEnds = time.After(max(grace, time.Since(p.began)))
			p.patienceEnds = time.After(withinHalf(ctx, unsettledPatience))
		}
		if p.barriers == nil && p.count.NeedsBarrier() {
			p.barriers = p.ask(ctx, &wire.HeadRequest{Settle: true, Barrier: true})
		}
	}
}

// stuck reports that a member has stayed unsettled for so long, and that f+1 have no room
// for the barrier. A read of one member's copy goes on without.
func (p *headPoll) stuck(patience time.Duration) bool {
	return p.mode != heads.OneCopy && p.count.NeedsBarrier() && time.Since(p.began) > patience &&
		p.barrierRefusals.agreed(p.present, wire.Refusal_DISK_FULL)
}

// ask sends the request to every member, and again to those whose answer leaves
// something open. Such a reply has both an answer and an error.
func (p *headPoll) ask(ctx context.Context, request *wire.HeadRequest) <-chan reply[*heads.Answer] {
	return askAll(ctx, p.directory, p.present.members, func(ctx context.Context, m *member) (*heads.Answer, error) {
		a, err := m.head(ctx, request)
		switch {
		case a == nil:
			return nil, err
		case !request.GetSettle():
			return a, nil
		case a.Unsettled:
			return a, errUnsettled
		case err == nil && p.present.trust.Newest().Size < p.present.latest().From:
			return a, errBeforeChange
		}
		return a, err
	})
}

func (p *headPoll) hear(r reply[*heads.Answer]) {
	switch {
	case r.value != nil:
		p.count.Hear(r.member.number, *r.value)
	case r.err != nil:
		p.count.Fail(r.member.number)
	}
}

// withinHalf shortens d to half the time that ctx has left.
func withinHalf(ctx context.Context, d time.Duration) time.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		return min(d, time.Until(deadline)/2)
	}
	return d
}

// head asks the member for its newest checkpoint. An answer comes with an error if
// its checkpoint is not believed yet.
func (m *member) head(ctx context.Context, request *wire.HeadRequest) (*heads.Answer, error) {
	a, err := m.call(ctx, &wire.ClientRequest{Call: &wire.ClientRequest_Head{Head: request}})
	if err != nil {
		return nil, err
	}
	response := a.GetHead()
	if response == nil {
		return nil, errWrongAnswer
	}
	var checkpoint ledger.Cosigned
	if note := response.GetCheckpoint(); len(note) > 0 {
		checkpoint, err = m.directory.present().believe(m, note)
	}
	if err != nil && !errors.Is(err, heads.ErrUnconfirmed) {
		return nil, err
	}
	head := &heads.Answer{Size: checkpoint.Size, Unsettled: response.GetUnsettled()}
	if request.GetBarrier() {
		head.Barrier = heads.Ignored
		if response.GetBarrier() {
			head.Barrier = heads.Passed
		}
	}
	return head, err
}

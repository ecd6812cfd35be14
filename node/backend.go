package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/serve"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/version"
)

// stalled is how long a disk or a wormhole may take before the status says so.
const stalled = 3 * time.Second

// backend implements serve.Backend.
type backend struct{ *loop }

func (b backend) Submit(ctx context.Context, batch *atomicbcast.Batch, done func(index uint64, err error)) error {
	return b.post(ctx, func() { b.submit(batch, done) })
}

func (b backend) Checkpoint(ctx context.Context, size uint64) (ledger.Cosigned, error) {
	v, err := b.await(ctx, size)
	if err != nil {
		return ledger.Cosigned{}, err
	}
	return v.cosigned, nil
}

func (b backend) Horizon() (size uint64, known bool) {
	size = b.board.horizon.Load()
	return size, size != unknownHorizon
}

func (b backend) Chain() roster.Chain    { return b.board.view.Load().chain }
func (b backend) Roster() *roster.Roster { return b.board.view.Load().roster }
func (b backend) Tree() *ledger.Tree     { return b.board.view.Load().log.Tree() }
func (b backend) Coordinator() int       { return int(b.board.coordinator.Load()) }

func (b backend) Batch(index uint64) (first uint64, encoded []byte, err error) {
	first, encoded, err = b.board.view.Load().log.Batch(index)
	if errors.Is(err, store.ErrPruned) {
		err = serve.ErrPruned
	}
	return first, encoded, err
}

func (b backend) Result(ctx context.Context, session atomicbcast.Session, sequence, index uint64) ([]byte, error) {
	if index >= ledger.MaxSize {
		return nil, serve.ErrResultGone
	}
	if _, err := b.await(ctx, index+1); err != nil {
		return nil, err
	}
	found := make(chan []byte, 1)
	err := b.call(ctx, func(r *replica.Replica) error {
		result, err := r.Result(session, sequence, index)
		found <- result
		return err
	})
	switch {
	case errors.Is(err, replica.ErrResultGone):
		return nil, serve.ErrResultGone
	case errors.Is(err, replica.ErrResultTooLarge):
		return nil, serve.ErrResultTooLarge
	case err != nil:
		return nil, err
	}
	return <-found, nil
}

func (b backend) Waive(ctx context.Context, waiver *roster.Change) error {
	return b.call(ctx, func(r *replica.Replica) error {
		if err := r.Waive(waiver); err != nil {
			return fmt.Errorf("%w: %w", serve.ErrInvalid, err)
		}
		return nil
	})
}

func (b backend) Agree(ctx context.Context, protocol, name string, value []byte) ([]byte, error) {
	topic := atomicbcast.Topic{Name: name}
	switch protocol {
	case "mr":
		topic.Protocol = atomicbcast.MR
	case "bo":
		topic.Protocol = atomicbcast.BO
	default:
		return nil, fmt.Errorf("%w: unknown protocol %q: use mr or bo", serve.ErrInvalid, protocol)
	}
	p := &proposal{value: string(value), outcome: make(chan outcome, 1)}
	defer func() {
		_ = b.post(context.WithoutCancel(ctx), func() { b.waiting.leave(topic, p) }) // A stopped node keeps nothing.
	}()
	if err := b.call(ctx, func(r *replica.Replica) error { return b.waiting.join(r, topic, p) }); err != nil {
		return nil, err
	}
	select {
	case o := <-p.outcome:
		return []byte(o.decision), o.err
	case <-b.stopped:
		return nil, ErrStopped
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (b backend) Status() serve.Status {
	s := b.board.status.Load()
	states := [...]serve.State{
		replica.Ordering:           serve.Ordering,
		replica.CatchingUp:         serve.CatchingUp,
		replica.WaitingForMembers:  serve.WaitingForMembers,
		replica.WaitingForWormhole: serve.WaitingForWormhole,
		replica.WaitingForFolder:   serve.WaitingForDisk,
		replica.Removed:            "removed",
		replica.Diverged:           serve.Diverged,
	}
	status := serve.Status{
		State: states[s.State], Reason: s.Reason, Instance: s.Decided,
		Linked: s.Linked, Suspected: s.Suspected, Convicted: s.Convicted,
		Wormhole: string(b.wormhole.Identity().Kind), Version: version.String(),
		Epoch: s.Epoch, Stream: s.Stream, Gap: s.Gap, Waiver: s.Waiver, Halted: s.Halted, Doubted: s.Doubted,
		Features: b.config.Program.Supported(), FeaturesOn: s.Features,
		Finding: s.Finding, Differing: s.Differing,
	}
	// A stall cannot be published by the loop that it stalls.
	disk, signing := max(b.board.stepping.elapsed(), b.board.syncing.elapsed()), b.board.signing.elapsed()
	switch full := b.board.diskFull.Load(); {
	case full != nil:
		status.State, status.Reason = serve.WaitingForDisk, *full
	case disk > stalled:
		status.State, status.Reason = serve.WaitingForDisk, fmt.Sprintf("a write has been under way for %v", disk.Round(time.Second))
	case signing > stalled+b.wormhole.Interval():
		status.State, status.Reason = serve.WaitingForWormhole, fmt.Sprintf("it has not answered for %v", signing.Round(time.Second))
	}
	return status
}

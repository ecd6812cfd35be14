package serve

import (
	"context"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// acknowledgeAll sends one response for each checkpoint, which covers every
// waiting batch that it can. It returns the reason why the stream must end.
func (u *submission) acknowledgeAll(ctx context.Context) error {
	var oldest *ticket
	for {
		if oldest == nil && u.owed.Load() == 0 {
			select {
			case <-u.stirred:
			case <-ctx.Done():
				return context.Cause(ctx)
			}
			continue
		}
		beat, cancel := context.WithTimeout(ctx, wire.Heartbeat)
		checkpoint, err := u.awaitCheckpoint(beat, &oldest)
		cancel()
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case errors.Is(err, errNotYet):
			err = u.caller.heartbeat()
		case err == nil:
			oldest, err = u.acknowledge(checkpoint, oldest)
		}
		if err != nil {
			return err
		}
	}
}

var errNotYet = errors.New("no checkpoint yet")

// awaitCheckpoint waits for a checkpoint that covers the oldest batch, which it
// first takes from the queue if need be.
func (u *submission) awaitCheckpoint(ctx context.Context, oldest **ticket) (ledger.Cosigned, error) {
	if *oldest == nil {
		select {
		case *oldest = <-u.queue:
		case <-ctx.Done():
			return ledger.Cosigned{}, errNotYet
		}
	}
	t := *oldest
	select {
	case <-t.placed:
	case <-ctx.Done():
		return ledger.Cosigned{}, errNotYet
	}
	if t.err != nil {
		return ledger.Cosigned{}, t.err
	}
	return u.checkpoint(ctx, t.index+t.count)
}

// checkpoint is Backend.Checkpoint, but fails with errNotYet when ctx ends.
func (s *Server) checkpoint(ctx context.Context, size uint64) (ledger.Cosigned, error) {
	checkpoint, err := s.backend.Checkpoint(ctx, size)
	if err != nil && ctx.Err() != nil {
		err = errNotYet
	}
	return checkpoint, err
}

// pollCheckpoint waits a short while for a checkpoint of at least size entries.
func (s *Server) pollCheckpoint(ctx context.Context, size uint64) (ledger.Cosigned, error) {
	ctx, cancel := context.WithTimeout(ctx, wire.Poll)
	defer cancel()
	return s.checkpoint(ctx, size)
}

// acknowledge answers t and the batches after it that the checkpoint covers. It
// returns the first ticket that it took from the queue and could not answer.
func (u *submission) acknowledge(checkpoint ledger.Cosigned, t *ticket) (*ticket, error) {
	response := &wire.SubmitResponse{Checkpoint: checkpoint.Note, Coordinator: uint32(u.backend.Coordinator())}
	tree := u.backend.Tree()
	for t != nil && t.coveredBy(checkpoint.Size) && len(response.Placements) < limit.BatchesInFlight {
		proof, err := tree.ProveRange(t.index, t.count, checkpoint.Size)
		if err != nil {
			return nil, fmt.Errorf("prove the batch at index %d: %w", t.index, err)
		}
		response.Placements = append(response.Placements,
			&wire.SubmitResponse_Placement{Sequence: t.sequence, Index: t.index, Proof: ledger.JoinHashes(proof)})
		select {
		case t = <-u.queue:
		default:
			t = nil
		}
	}
	u.owed.Add(-int64(len(response.Placements)))
	return t, u.caller.send(&wire.ClientResponse{Answer: &wire.ClientResponse_Submit{Submit: response}}, nil)
}

func (t *ticket) coveredBy(size uint64) bool {
	select {
	case <-t.placed:
		return t.err == nil && t.index+t.count <= size
	default:
		return false
	}
}

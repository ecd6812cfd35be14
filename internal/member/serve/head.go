package serve

import (
	"context"
	"errors"

	"github.com/pawl-bft/pawl/internal/format/wire"
)

// head answers with the newest cosigned checkpoint, after any wait that was asked for.
func (s *Server) head(ctx context.Context, c *caller, request *wire.HeadRequest) error {
	var (
		response wire.HeadResponse
		err      error
	)
	switch {
	case request.GetBarrier():
		response.Barrier, err = true, s.passBarrier(ctx)
	case request.GetSettle():
		response.Unsettled, err = s.unsettled(ctx)
	}
	if err != nil {
		return err
	}
	checkpoint, err := s.backend.Checkpoint(ctx, 0)
	if err != nil {
		return err
	}
	response.Checkpoint = checkpoint.Note
	return c.send(&wire.ClientResponse{Answer: &wire.ClientResponse_Head{Head: &response}}, nil)
}

// unsettled waits a moment for a cosigned checkpoint that covers all that this member
// has signed so far, and reports whether there is still none.
//
// A liar may have added its own signature to this member's, acknowledged an entry
// under the two, and shown them to nobody else. This member is then the only correct
// one that knows of the entry, so it must not let a reader end before it. The wait is
// short so that the reader is still listening.
func (s *Server) unsettled(ctx context.Context) (bool, error) {
	horizon, known := s.backend.Horizon()
	if !known {
		return true, nil
	}
	ctx, cancel := context.WithTimeout(ctx, wire.Settle)
	defer cancel()
	_, err := s.checkpoint(ctx, horizon)
	if errors.Is(err, errNotYet) {
		return true, nil
	}
	return false, err
}

var errNoBarrier = errors.New("the cluster must order again before this member knows where the log ends")

// passBarrier returns once a cosigned checkpoint covers all that was ordered before
// the call. It fails rather than answer with less, which a client would take for the
// answer of a member that knows no barriers.
func (s *Server) passBarrier(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, s.timeouts.admission)
	defer cancel()
	size, err := s.backend.Barrier(ctx)
	if err == nil {
		_, err = s.backend.Checkpoint(ctx, size)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return errNoBarrier
	}
	return err
}

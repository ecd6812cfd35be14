package serve

import (
	"context"
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// serveCall answers a single request.
func (s *Server) serveCall(ctx context.Context, c *caller, request *wire.ClientRequest) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	c.watched = true
	go c.watch(cancel)
	// A client must be able to learn of the very change that lists its key.
	if handover := request.GetHandover(); handover != nil {
		return s.handover(ctx, c, handover.GetVersion())
	}
	if err := s.mayAsk(c.key); err != nil {
		return err
	}
	// A call that takes a while says so, lest the member be thought unreachable.
	defer time.AfterFunc(wire.Heartbeat, func() {
		if ctx.Err() == nil {
			_ = c.heartbeat()
		}
	}).Stop()

	switch call := request.GetCall().(type) {
	case *wire.ClientRequest_Head:
		return s.head(ctx, c, call.Head)
	case *wire.ClientRequest_Read:
		return s.read(ctx, c, call.Read)
	case *wire.ClientRequest_Receipt:
		return s.receipt(ctx, c, call.Receipt)
	case *wire.ClientRequest_Consistency:
		return s.consistency(ctx, c, call.Consistency)
	case *wire.ClientRequest_Result:
		return s.result(ctx, c, call.Result)
	case *wire.ClientRequest_Status:
		return s.status(ctx, c)
	case *wire.ClientRequest_Agree:
		return s.agree(ctx, c, call.Agree)
	case *wire.ClientRequest_Copy:
		return s.copy(ctx, c, call.Copy)
	case *wire.ClientRequest_Waive:
		return s.waive(ctx, c, call.Waive)
	case *wire.ClientRequest_Support:
		return s.support(ctx, c, call.Support)
	}
	return fmt.Errorf("%w: this release does not know the call; upgrade the member", ErrInvalid)
}

// result only looks under the connection's key, so no client sees another's.
func (s *Server) result(ctx context.Context, c *caller, request *wire.ResultRequest) error {
	ctx, cancel := context.WithTimeout(ctx, s.timeouts.admission)
	defer cancel()
	session := atomicbcast.Session{Client: c.key, Nonce: request.GetNonce(), Since: request.GetSince()}
	result, err := s.backend.Result(ctx, session, request.GetSequence(), request.GetIndex())
	if err != nil {
		return err
	}
	if len(result) > app.MaxResultSize {
		return ErrResultTooLarge
	}
	return c.send(&wire.ClientResponse{Answer: &wire.ClientResponse_Result{Result: &wire.ResultResponse{}}}, result)
}

func (s *Server) status(ctx context.Context, c *caller) error {
	checkpoint, err := s.backend.Checkpoint(ctx, 0)
	if err != nil {
		return err
	}
	status, tree := s.backend.Status(), s.backend.Tree()
	var gap *wire.StatusResponse_Gap
	if status.Gap != nil {
		gap = &wire.StatusResponse_Gap{Id: status.Gap.ID, Journal: status.Gap.Journal[:]}
	}
	var waiver []byte
	if status.Waiver != nil {
		waiver = status.Waiver.Bytes()
	}
	return c.send(&wire.ClientResponse{Answer: &wire.ClientResponse_Status{Status: &wire.StatusResponse{
		State:        string(status.State),
		Reason:       validText(status.Reason),
		Size:         tree.Size(),
		FirstIndex:   tree.First(),
		CosignedSize: checkpoint.Size,
		Instance:     status.Instance,
		Linked:       numbers(status.Linked),
		Suspected:    numbers(status.Suspected),
		Convicted:    numbers(status.Convicted),
		Wormhole:     status.Wormhole,
		Version:      status.Version,
		Epoch:        status.Epoch,
		Stream:       uint32(status.Stream),
		Gap:          gap,
		Waiver:       waiver,
		Halted:       status.Halted,
		Doubted:      status.Doubted,
		Features:     status.Features,
		FeaturesOn:   status.FeaturesOn,

		Finding:       status.Finding.Kind.String(),
		FindingDetail: status.Finding.String(),
		Differing:     numbers(status.Differing),
	}}}, nil)
}

func numbers(members []int) []uint32 {
	out := make([]uint32, len(members))
	for i, m := range members {
		out[i] = uint32(m)
	}
	return out
}

func (s *Server) agree(ctx context.Context, c *caller, request *wire.AgreeRequest) error {
	if err := s.mayOperate(c.key); err != nil {
		return err
	}
	if len(request.GetName()) > limit.NameSize || len(request.GetValue()) > limit.ValueSize {
		return fmt.Errorf("%w: a name may have %d bytes and a value %d", ErrInvalid, limit.NameSize, limit.ValueSize)
	}
	value, err := s.backend.Agree(ctx, request.GetProtocol(), string(request.GetName()), request.GetValue())
	if err != nil {
		return err
	}
	return c.send(&wire.ClientResponse{Answer: &wire.ClientResponse_Agree{Agree: &wire.AgreeResponse{Value: value}}}, nil)
}

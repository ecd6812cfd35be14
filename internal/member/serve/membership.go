package serve

import (
	"context"
	"fmt"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

func (s *Server) handover(ctx context.Context, c *caller, version uint64) error {
	chain := s.backend.Chain()
	if version == 0 || version >= uint64(len(chain)) {
		return fmt.Errorf("this member has no handover to roster version %d", version)
	}
	return s.sendBounded(ctx, c, func() (*wire.ClientResponse, []byte, error) {
		return &wire.ClientResponse{Answer: &wire.ClientResponse_Handover{Handover: &wire.HandoverResponse{}}}, chain[version].Bytes(), nil
	})
}

// waive needs no right of its own, since the admins' signatures are the authority.
func (s *Server) waive(ctx context.Context, c *caller, request *wire.WaiveRequest) error {
	waiver, err := roster.ParseChange(request.GetChange())
	if err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	if err := s.backend.Waive(ctx, waiver); err != nil {
		return err
	}
	return c.send(&wire.ClientResponse{Answer: &wire.ClientResponse_Waive{Waive: &wire.WaiveResponse{}}}, nil)
}

// support, like waive, rests on the admins' signatures.
func (s *Server) support(ctx context.Context, c *caller, request *wire.SupportRequest) error {
	change, err := roster.ParseChange(request.GetChange())
	if err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	signature, err := s.backend.Support(ctx, change)
	if err != nil {
		return err
	}
	return c.send(&wire.ClientResponse{Answer: &wire.ClientResponse_Support{Support: &wire.SupportResponse{Signature: signature}}}, nil)
}

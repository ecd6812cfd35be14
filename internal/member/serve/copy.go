package serve

import (
	"context"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// agreementsAtOnce keeps an answer within its bound, and its signing to milliseconds.
const agreementsAtOnce = 256

// Archive is a Backend that has more to copy than its entries. All its methods are
// called from many goroutines at once.
type Archive interface {
	// Offer returns the manifest of the newest snapshot that f+1 members have vouched
	// for, and their signatures. Both are nil if there is none.
	Offer() (manifest, vouchers []byte, err error)
	// Chunk returns a chunk of a snapshot.
	Chunk(instance uint64, index int) ([]byte, error)
	// Agreements returns the first named agreements after a topic whose decision is
	// durable, up to most.
	Agreements(ctx context.Context, after atomicbcast.Topic, most int) ([]atomicbcast.Agreement, error)
	// Sign signs with the node key.
	Sign(statement []byte) []byte
	// Base returns a piece of a restored cluster's base.
	Base(file int, index uint64) ([]byte, error)
}

// copy answers readers, who could work out the application's state from the log anyway,
// and other members, who may lack the base.
func (s *Server) copy(ctx context.Context, c *caller, request *wire.CopyRequest) error {
	seated := slices.ContainsFunc(s.backend.Chain().Latest().Members, func(m roster.Member) bool { return m.Key == c.key })
	if err := s.mayRead(c.key); err != nil && !seated {
		return err
	}
	archive, ok := s.backend.(Archive)
	if !ok {
		return fmt.Errorf("%w: this member serves only entries", ErrInvalid)
	}
	return s.sendBounded(ctx, c, func() (_ *wire.ClientResponse, body []byte, err error) {
		response := &wire.CopyResponse{}
		switch part := request.GetPart().(type) {
		case *wire.CopyRequest_Offer_:
			body, response.Vouchers, err = archive.Offer()
		case *wire.CopyRequest_Chunk_:
			body, err = archive.Chunk(part.Chunk.GetInstance(), wire.Int(part.Chunk.GetIndex()))
		case *wire.CopyRequest_Agreements_:
			response.Agreements, err = s.agreements(ctx, archive, part.Agreements)
		case *wire.CopyRequest_Base_:
			body, err = archive.Base(wire.Int(part.Base.GetFile()), part.Base.GetIndex())
		default:
			err = fmt.Errorf("%w: this release does not know the part; upgrade the member", ErrInvalid)
		}
		return &wire.ClientResponse{Answer: &wire.ClientResponse_Copy{Copy: response}}, body, err
	})
}

func (s *Server) agreements(ctx context.Context, archive Archive, request *wire.CopyRequest_Agreements) (signed []*wire.CopyResponse_Agreement, err error) {
	ctx, cancel := context.WithTimeout(ctx, s.timeouts.step)
	defer cancel()
	after := atomicbcast.Topic{Protocol: atomicbcast.Protocol(request.GetAfterProtocol()), Name: string(request.GetAfterName())}
	decided, err := archive.Agreements(ctx, after, agreementsAtOnce)
	for _, a := range decided {
		signed = append(signed, &wire.CopyResponse_Agreement{
			Protocol: uint32(a.Protocol), Name: []byte(a.Name), Decision: []byte(a.Decision),
			Signature: archive.Sign(roster.AgreementStatement(s.cluster.ID, a)),
		})
	}
	return signed, err
}

package node

import (
	"context"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/serve"
)

var _ serve.Archive = backend{}

func (b backend) Offer() (manifest, vouchers []byte, err error) {
	return b.board.view.Load().log.Offer()
}

func (b backend) Chunk(instance uint64, index int) ([]byte, error) {
	return b.board.view.Load().log.Chunk(instance, index)
}

func (b backend) Sign(statement []byte) []byte { return b.config.Sign(statement) }

func (b backend) Agreements(ctx context.Context, after atomicbcast.Topic, most int) ([]atomicbcast.Agreement, error) {
	found := make(chan []atomicbcast.Agreement, 1)
	err := b.call(ctx, func(r *replica.Replica) error {
		if r.Stranded() {
			return replica.ErrNotOrdering
		}
		found <- r.Agreements(after, most)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return <-found, nil
}

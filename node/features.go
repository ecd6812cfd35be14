package node

import (
	"context"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/serve"
)

// features returns what this program supports, and what the cluster started with.
func (id identity) features(application app.Application) (feature.Program, feature.Set, error) {
	var declared []string
	if a, ok := application.(app.Upgradable); ok {
		declared = a.Features()
	}
	program, err := feature.NewProgram(declared)
	if err != nil {
		return feature.Program{}, nil, fmt.Errorf("the application's features: %w", err)
	}
	founding, err := program.Founding(id.cluster.Seed)
	return program, founding, err
}

func (b backend) Support(ctx context.Context, c *roster.Change) ([]byte, error) {
	signed := make(chan []byte, 1)
	err := b.call(ctx, func(r *replica.Replica) error {
		signature, err := r.Support(c)
		signed <- signature
		return err
	})
	switch {
	case errors.Is(err, replica.ErrUnsupported):
		return nil, fmt.Errorf("%w: %w", serve.ErrInvalid, err)
	case err != nil:
		return nil, err
	}
	return <-signed, nil
}

package client

import (
	"context"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// FeaturesOn lists the features that f+1 members say are on.
func (s Status) FeaturesOn() []string {
	var claimed feature.Set
	for _, m := range s.Members {
		claimed = claimed.With(m.FeaturesOn)
	}
	on := []string{}
	for _, name := range claimed {
		witnesses := 0
		for _, m := range s.Members {
			if slices.Contains(m.FeaturesOn, name) {
				witnesses++
			}
		}
		if witnesses >= s.Needed {
			on = append(on, name)
		}
	}
	return on
}

// Support asks one member to sign that it supports the features of a change which the
// admins have approved. Such a change is refused unless it carries every member's
// signature. The client has not checked it.
func (c *Client) Support(ctx context.Context, number int, change []byte) (signature []byte, err error) {
	if len(change) > wire.MaxWaiverSize {
		return nil, fmt.Errorf("%w: a change of %d bytes, where the limit is %d", ErrTooLarge, len(change), wire.MaxWaiverSize)
	}
	m, err := c.directory.find(ctx, number)
	if err != nil {
		return nil, err
	}
	err = c.directory.askAny(ctx, m, nil, func(ctx context.Context, m *member) error {
		a, err := m.call(ctx, &wire.ClientRequest{Call: &wire.ClientRequest_Support{Support: &wire.SupportRequest{Change: change}}})
		signature = a.GetSupport().GetSignature()
		return err
	})
	return signature, err
}

// featureNames returns a list that is bounded, safe to print, and not nil.
func featureNames(claimed []string) []string { return append([]string{}, feature.Sift(claimed)...) }

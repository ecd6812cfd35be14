package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/client/internal/heads"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// ErrChangeRefused reports a change that the members judged and did not apply.
var ErrChangeRefused = errors.New("the change was refused")

// ApplyChange orders a change of members or keys, in the encoding that the
// program's member commands produce. The client's key must be an admin's.
func (c *Client) ApplyChange(ctx context.Context, change []byte) error {
	prepared, err := c.Prepare(ctx, Change, change)
	if err != nil {
		return err
	}
	reason, err := c.execute(ctx, prepared, Change)
	if err == nil && len(reason) > 0 {
		return fmt.Errorf("%w: %s", ErrChangeRefused, printable(string(reason)))
	}
	return err
}

// Waive hands one member the admins' consent to a restart without some others.
func (c *Client) Waive(ctx context.Context, number int, waiver []byte) error {
	if len(waiver) > wire.MaxWaiverSize {
		return fmt.Errorf("%w: a waiver of %d bytes, where the limit is %d", ErrTooLarge, len(waiver), wire.MaxWaiverSize)
	}
	m, err := c.directory.find(ctx, number)
	if err != nil {
		return err
	}
	return c.directory.askAny(ctx, m, nil, func(ctx context.Context, m *member) error {
		_, err := m.call(ctx, &wire.ClientRequest{Call: &wire.ClientRequest_Waive{Waive: &wire.WaiveRequest{Change: waiver}}})
		return err
	})
}

// Handovers returns the verified record of every change to the cluster, oldest
// first, as far as the first f+1 members to answer know. If no more answer, one
// member is enough.
func (c *Client) Handovers(ctx context.Context) ([][]byte, error) {
	if _, err := pollHeads(ctx, c.directory, heads.Rosters); err != nil {
		return nil, err
	}
	return c.directory.present().handovers(ledger.MaxSize), nil
}

package client

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// Agree has a member propose value in the named agreement, and returns the
// decision. It is for that member's operator: the client must have been opened
// with the member's node key, and it believes that one member.
func (c *Client) Agree(ctx context.Context, protocol, name string, value []byte) ([]byte, error) {
	const longestProtocol = 32
	if len(protocol) > longestProtocol || len(name) > limit.NameSize || len(value) > limit.ValueSize {
		return nil, fmt.Errorf("%w: an agreement's name may have %d bytes and its value %d", ErrTooLarge, limit.NameSize, limit.ValueSize)
	}
	ctx, cancel := c.life.withTimeout(ctx)
	defer cancel()
	// The cluster file may predate the member, and then Open did not know the key
	// for a node's.
	operator, err := newClient(c.directory.present().view, c.opened, cluster.OperatorKey(c.opened), WithTimeout(c.timeout))
	if err != nil {
		return nil, err
	}
	defer operator.Close()
	return operator.agree(ctx, protocol, name, value)
}

func (c *Client) agree(ctx context.Context, protocol, name string, value []byte) ([]byte, error) {
	if seatOf(c.directory.present().view, c.opened) == 0 {
		c.directory.refresh(ctx)
	}
	p := c.directory.present()
	own := p.member(seatOf(p.view, c.opened))
	if own == nil {
		return nil, fmt.Errorf("%w: this is no member's key; use the node key of the member that is to propose", ErrNotAllowed)
	}
	request := &wire.AgreeRequest{Protocol: printable(protocol), Name: []byte(name), Value: value}
	for {
		a, err := own.call(ctx, &wire.ClientRequest{Call: &wire.ClientRequest_Agree{Agree: request}})
		if a.GetAgree() != nil {
			return a.GetAgree().GetValue(), nil
		}
		if r, ok := errors.AsType[refusalError](err); ok {
			if r.GetReason() == wire.Refusal_OVERLOADED {
				return nil, fmt.Errorf("%w: %w", ErrOverloaded, r)
			} else if final := r.believed(); final != nil {
				return nil, final
			}
		}
		if ctx.Err() == nil {
			own.blame(err)
		}
		if !pause(ctx, retryPause) {
			return nil, outcomeUnknown(fmt.Errorf("no decision: %w", c.directory.stopped(ctx)))
		}
	}
}

// seatOf returns the number of the member whose node key this is, or 0.
func seatOf(v view, key ed25519.PrivateKey) int {
	for _, m := range v.latest().Members {
		if cluster.PublicKey(key).Equal(ed25519.PublicKey(m.Key[:])) {
			return m.Number
		}
	}
	return 0
}

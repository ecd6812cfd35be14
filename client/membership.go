package client

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// membership is a view with the ways to its members.
type membership struct {
	view
	members []*member
	// superseded is closed when the client learns of a change.
	superseded chan struct{}
}

// present returns the membership as the client knows it now. Callers fetch it
// anew for each step of their work.
func (c *Client) present() *membership { return c.membership.Load() }

// adopt moves to a view, unless the client has a newer one.
func (c *Client) adopt(v view) error {
	listed, err := v.cluster.MembersOf(v.latest())
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	old := c.present()
	if old != nil && old.latest().Version >= v.latest().Version {
		return nil
	}
	next := &membership{view: v, superseded: make(chan struct{})}
	for _, seat := range listed {
		m := old.member(seat.Number)
		if m == nil || m.seat.PeerID != seat.PeerID {
			m = &member{client: c, number: seat.Number, seat: seat}
		}
		next.members = append(next.members, m)
	}
	c.membership.Store(next)
	if old != nil {
		close(old.superseded)
	}
	return nil
}

// member returns nil if there is none of that number.
func (p *membership) member(number int) *member {
	if p != nil {
		for _, m := range p.members {
			if m.number == number {
				return m
			}
		}
	}
	return nil
}

func (p *membership) has(m *member) bool { return slices.Contains(p.members, m) }

// follow fetches and verifies the handovers up to a version that m has shown.
func (c *Client) follow(ctx context.Context, m *member, version uint64) error {
	for p := c.present(); p.latest().Version < version; p = c.present() {
		wanted := p.latest().Version + 1
		a, err := m.exchange(ctx, &wire.ClientRequest{Call: &wire.ClientRequest_Handover{Handover: &wire.HandoverRequest{Version: wanted}}})
		if err != nil {
			return err
		}
		if r := a.GetRefusal(); r != nil {
			return refusalError{r}
		}
		next, err := p.extend(a.body)
		if err != nil {
			return falseAnswer(err)
		}
		if next.latest().Version != wanted {
			return errWrongAnswer
		}
		if err := c.adopt(next); err != nil {
			return err
		}
	}
	return nil
}

// refresh looks briefly for changes that the cluster file predates.
func (c *Client) refresh(ctx context.Context) {
	const patience = 2 * time.Second
	if len(c.present().latest().Admins.Keys) == 0 {
		return // nobody can change this cluster
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	_, _ = c.survey(ctx, false, false)
}

// find returns the member of that number.
func (c *Client) find(ctx context.Context, number int) (*member, error) {
	if c.present().member(number) == nil {
		c.refresh(ctx)
	}
	if m := c.present().member(number); m != nil {
		return m, nil
	}
	return nil, fmt.Errorf("the cluster has no member %d", number)
}

func (c *Client) mayWrite(ctx context.Context, kind atomicbcast.Kind) error {
	role := "writers"
	if kind == atomicbcast.Change {
		role = "admins"
	}
	return c.may(ctx, role, func(v view) bool { return v.latest().Admit(c.public, kind) })
}

func (c *Client) mayRead(ctx context.Context) error {
	return c.may(ctx, "readers", func(v view) bool { return v.cluster.MayRead(v.latest(), c.public) })
}

func (c *Client) may(ctx context.Context, role string, allows func(view) bool) error {
	if allows(c.present().view) {
		return nil
	}
	if c.refresh(ctx); allows(c.present().view) {
		return nil
	}
	return fmt.Errorf("%w: the key %s is not among the cluster's %s; use one that is", ErrNotAllowed, c.ID(), role)
}

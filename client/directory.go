package client

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pawl-bft/pawl/client/internal/heads"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/p2p"
)

// directory finds the present members, connects to them, and follows the changes
// of membership that they prove.
type directory struct {
	life *lifetime
	host *p2p.Host

	// changing orders the writers of membership.
	changing   sync.Mutex
	membership atomic.Pointer[membership]
}

func newDirectory(v view, key ed25519.PrivateKey, life *lifetime) (*directory, error) {
	d := &directory{life: life}
	if err := d.adopt(v); err != nil {
		return nil, err
	}
	host, err := p2p.NewClientHost(key)
	if err != nil {
		return nil, fmt.Errorf("start the client's network: %w", err)
	}
	d.host = host
	return d, nil
}

// membership is a view with the ways to its members, and what they have shown.
type membership struct {
	view
	members []*member
	trust   *heads.Trust
	// polled is when f+1 of them last answered a head poll.
	polled atomic.Pointer[time.Time]
	// superseded is closed when the client learns of a change.
	superseded chan struct{}
}

// present returns the membership as the client knows it now. Callers fetch it
// anew for each step of their work.
func (d *directory) present() *membership { return d.membership.Load() }

// adopt moves to a view, unless the client has a newer one.
func (d *directory) adopt(v view) error {
	listed, err := v.cluster.MembersOf(v.latest())
	if err != nil {
		return err
	}
	d.changing.Lock()
	defer d.changing.Unlock()
	old := d.present()
	if old != nil && old.latest().Version >= v.latest().Version {
		return nil
	}
	next := &membership{view: v, trust: heads.NewTrust(v.latest()), superseded: make(chan struct{})}
	for _, seat := range listed {
		m := old.member(seat.Number)
		if m == nil || m.seat.PeerID != seat.PeerID {
			m = &member{directory: d, number: seat.Number, seat: seat}
		}
		next.members = append(next.members, m)
	}
	d.membership.Store(next)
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
func (d *directory) follow(ctx context.Context, m *member, version uint64) error {
	for p := d.present(); p.latest().Version < version; p = d.present() {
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
		if err := d.adopt(next); err != nil {
			return err
		}
	}
	return nil
}

// refresh looks briefly for changes that the cluster file predates.
func (d *directory) refresh(ctx context.Context) {
	const patience = 2 * time.Second
	if latest := d.present().latest(); latest.Version == 0 && len(latest.Admins.Keys) == 0 {
		return // nobody can change this cluster
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	_, _ = pollHeads(ctx, d, heads.Recent)
}

// find returns the member of that number.
func (d *directory) find(ctx context.Context, number int) (*member, error) {
	if d.present().member(number) == nil {
		d.refresh(ctx)
	}
	if m := d.present().member(number); m != nil {
		return m, nil
	}
	return nil, fmt.Errorf("the cluster has no member %d", number)
}

// stopped explains why ctx ended. For a deadline it names the members at fault.
func (d *directory) stopped(ctx context.Context) error {
	if !errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return context.Cause(ctx)
	}
	return d.timedOut()
}

func (d *directory) timedOut() error {
	p := d.present()
	e := &TimeoutError{needed: p.vouchers(), members: len(p.members)}
	for _, m := range p.members {
		unreachable, detail := m.trouble()
		if unreachable {
			e.Unreachable = append(e.Unreachable, m.number)
		}
		if detail != "" {
			e.details = append(e.details, fmt.Sprintf("member %d: %s", m.number, detail))
		}
	}
	return e
}

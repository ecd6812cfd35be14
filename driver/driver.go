// Package driver runs a machine.Machine over libp2p.
//
// Links are authenticated and encrypted by the parties' keys. Between two running
// drivers each message arrives once and in order, however often the connection
// breaks, as long as the sender's backlog holds. A driver that is started again
// may be sent some messages that its predecessor had received.
package driver

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/p2p"
	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/wormhole"
)

// ErrClosed reports a driver that was closed, or whose context has ended.
var ErrClosed = errors.New("the driver is closed")

// Driver runs one machine. It is safe for concurrent use.
type Driver[O any] struct {
	options Options
	self    int
	machine machine.Machine[O]
	host    *p2p.Host
	links   *p2p.Links
	peers   map[int]*peer

	ctx     context.Context
	stop    context.CancelCauseFunc
	running sync.WaitGroup
	done    chan struct{}
	closing error

	inbox        chan arrival
	calls        chan func()
	certificates chan wormhole.Certificate
	outputs      chan O
}

// Link describes the link to one party.
type Link struct {
	Party int
	Up    bool
	// Err is why the link is down, if that is known.
	Err error
	// Backlog counts the bytes that the party has not acknowledged.
	Backlog int
	// Dropped counts messages that the backlog had no room for. A protocol that
	// needs reliable links must count a party that lost any among its faulty ones.
	Dropped uint64
	// Refused counts the party's messages for which Receive returned an error.
	Refused uint64
}

// Start listens, and runs m until ctx ends or Close is called. From now on, touch
// m only inside Do.
func Start[O any](ctx context.Context, o Options, m machine.Machine[O]) (*Driver[O], error) {
	self, members, err := o.members()
	if err != nil {
		return nil, err
	}
	listen, err := parseAddresses(o.Listen)
	if err != nil {
		return nil, fmt.Errorf("listen: %w", err)
	}
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	d := &Driver[O]{
		options: o, self: self.Number, machine: m, peers: map[int]*peer{}, done: make(chan struct{}),
		inbox: make(chan arrival), calls: make(chan func()), certificates: make(chan wormhole.Certificate), outputs: make(chan O),
	}
	// The roster is empty, so the host takes every key but the parties' for a stranger.
	nobody := &cluster.Cluster{Chain: roster.NewChain(&roster.Roster{})}
	if d.host, err = p2p.NewMemberHost(ctx, p2p.MemberOptions{Cluster: nobody, Self: self, Key: o.Key, Listen: listen}); err != nil {
		return nil, err
	}
	d.ctx, d.stop = context.WithCancelCause(context.WithoutCancel(ctx))
	id := sha256.Sum256([]byte("pawl driver v1\x00" + o.Protocol))
	d.links = p2p.NewLinks(d.host, id, &handler{ctx: d.ctx, peers: d.peers, inbox: d.inbox}, o.Logger)
	run := rand.Uint64()
	for _, member := range members {
		if member.Number != d.self {
			d.peers[member.Number] = newPeer(d.links, member.Number, run, cmp.Or(o.Backlog, DefaultBacklog))
		}
	}
	d.links.SetMembers(members)
	unhook := context.AfterFunc(ctx, func() { d.stop(ErrClosed) })
	go func() {
		d.stop(d.loop())
		unhook()
		d.links.Close()
		d.running.Wait()
		d.closing = d.host.Close()
		close(d.done)
	}()
	return d, nil
}

// Do calls f on the machine's goroutine, and returns its error. A step follows.
// It is how to give the machine input, or to read its state. f must not call the
// driver.
func (d *Driver[O]) Do(ctx context.Context, f func() error) error {
	result := make(chan error, 1)
	select {
	case d.calls <- func() { result <- f() }:
		return <-result
	case <-d.ctx.Done():
		return context.Cause(d.ctx)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Next waits for the machine's next output. While 1,024 are unread, the machine
// gets no messages. Once the driver has stopped, Next returns why.
func (d *Driver[O]) Next(ctx context.Context) (output O, err error) {
	select {
	case output = <-d.outputs:
		return output, nil
	case <-d.ctx.Done():
		return output, context.Cause(d.ctx)
	case <-ctx.Done():
		return output, ctx.Err()
	}
}

// Links describes every link, by rising party number.
func (d *Driver[O]) Links() []Link {
	var links []Link
	for _, s := range d.links.Status() {
		link := d.peers[s.Member].status()
		link.Up, link.Err = s.Up, s.Err
		links = append(links, link)
	}
	return links
}

// Close stops the machine and frees the ports. Messages that are still on their
// way may be lost. If the machine had already failed, Close returns that error.
func (d *Driver[O]) Close() error {
	d.stop(ErrClosed)
	<-d.done
	if cause := context.Cause(d.ctx); !errors.Is(cause, ErrClosed) {
		return errors.Join(cause, d.closing)
	}
	return d.closing
}

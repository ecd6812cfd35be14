// Package servetest runs real servers on real libp2p hosts over a log in memory,
// so that a test can make any member slow, mute or false at will.
package servetest

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/kv"
	"github.com/pawl-bft/pawl/internal/member/serve"
	"github.com/pawl-bft/pawl/internal/p2p"
	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
)

// Options describes a cluster. The zero value has three members.
type Options struct {
	Setup setup.Options
	// Application defaults to the key-value store.
	Application app.Application
	// Serve defaults to serve.New.
	Serve func(serve.Options) *serve.Server
}

// Cluster is a running test cluster.
type Cluster struct {
	setup.Layout
	File *cluster.Cluster
	Log  *Log
	// Members holds member n at n-1.
	Members []*Member
	// Delay is how long ordering takes, and Hint what members name as coordinator.
	Delay, Hint atomic.Int64
	// Gate stops ordering while it is locked.
	Gate sync.Mutex

	tb      testing.TB
	options Options
	queue   chan queued
}

type queued struct {
	due   time.Time
	order func()
}

// Start runs a cluster until the test ends.
func Start(tb testing.TB, o Options) *Cluster {
	tb.Helper()
	if o.Application == nil {
		o.Application = kv.New()
	}
	if o.Serve == nil {
		o.Serve = serve.New
	}
	c := &Cluster{Layout: setuptest.Init(tb, o.Setup), tb: tb, options: o, queue: make(chan queued, 1<<16)}
	file, err := cluster.Load(c.ClusterFile())
	c.must(err)
	c.File, c.Log = file, &Log{
		application: o.Application,
		keys:        map[roster.Key]ed25519.PrivateKey{},
		chain:       file.Chain,
		grown:       make(chan struct{}),
		sessions:    map[atomicbcast.Session]*session{},
		results:     map[uint64][]byte{},
	}
	c.Log.tree, err = ledger.NewTree(storage{c.Log}, ledger.Frontier{}, ledger.Frontier{})
	c.must(err)
	go c.order(tb.Context())
	for _, seat := range file.Members {
		key, err := cluster.LoadKey(c.NodeKey(seat.Number))
		c.must(err)
		c.Join(seat, key)
	}
	return c
}

// Join starts a server, which is a member once the roster seats it.
func (c *Cluster) Join(seat cluster.Member, key ed25519.PrivateKey) *Member {
	m := &Member{Log: c.Log, Seat: seat, Key: key, cluster: c}
	c.Log.mu.Lock()
	c.Log.keys[roster.Key(seat.Key)] = key
	c.Log.mu.Unlock()
	c.Members = append(c.Members, m)
	m.Start()
	c.tb.Cleanup(m.Stop)
	return m
}

func (c *Cluster) order(ctx context.Context) {
	for {
		select {
		case q := <-c.queue:
			time.Sleep(time.Until(q.due))
			c.Gate.Lock()
			q.order()
			c.Gate.Unlock()
		case <-ctx.Done():
			return
		}
	}
}

func (c *Cluster) must(err error) {
	c.tb.Helper()
	if err != nil {
		c.tb.Fatal(err)
	}
}

// Member is one server, and its backend.
type Member struct {
	*Log
	Seat   cluster.Member
	Key    ed25519.PrivateKey
	Server *serve.Server
	Liar
	// Censor makes it take batches and never order them.
	Censor atomic.Bool
	// Doubts is how many more times it will not know its horizon.
	Doubts atomic.Int64
	// Received counts the batches that reached the backend.
	Received atomic.Int64

	cluster *Cluster
	host    *p2p.Host
	lag     atomic.Pointer[lag]
	waiver  atomic.Pointer[roster.Change]
}

// Start brings up a stopped member.
func (m *Member) Start() {
	c := m.cluster
	host, err := p2p.NewMemberHost(c.tb.Context(), p2p.MemberOptions{Cluster: c.File, Self: m.Seat, Key: m.Key})
	c.must(err)
	m.host = host
	m.Server = c.options.Serve(serve.Options{Host: m.Wrap(host), Cluster: c.File, Member: m.Seat.Number, Backend: m})
}

// Stop drops the member's connections and frees its port.
func (m *Member) Stop() {
	_ = m.host.Close()
	m.Server.Close()
}

// Submit implements serve.Backend.
func (m *Member) Submit(_ context.Context, batch *atomicbcast.Batch, placed func(uint64, error)) error {
	m.Received.Add(1)
	if !m.Censor.Load() {
		due := time.Now().Add(time.Duration(m.cluster.Delay.Load()))
		m.cluster.queue <- queued{due: due, order: func() { placed(m.order(batch)) }}
	}
	return nil
}

// Coordinator implements serve.Backend.
func (m *Member) Coordinator() int { return int(m.cluster.Hint.Load()) }

// Status implements serve.Backend.
func (m *Member) Status() serve.Status {
	status := serve.Status{State: serve.Ordering, Instance: uint64(m.Batches()), Wormhole: "soft"}
	status.Waiver = m.waiver.Load()
	status.Halted = status.Waiver != nil
	for _, other := range m.Roster().Members {
		if other.Number != m.Seat.Number {
			status.Linked = append(status.Linked, other.Number)
		}
	}
	return status
}

// Agree implements serve.Backend. It decides what is proposed.
func (m *Member) Agree(_ context.Context, _, _ string, value []byte) ([]byte, error) {
	return value, nil
}

// Waive implements serve.Backend. The member then reports the waiver, and a halt.
func (m *Member) Waive(_ context.Context, waiver *roster.Change) error {
	if err := m.Roster().Waived(waiver, 0, nil); err != nil {
		return fmt.Errorf("%w: %w", serve.ErrInvalid, err)
	}
	m.waiver.Store(waiver)
	return nil
}

// Support implements serve.Backend. A scripted member has no features.
func (m *Member) Support(_ context.Context, c *roster.Change) ([]byte, error) {
	return nil, fmt.Errorf("%w: its program lacks %v", serve.ErrInvalid, c.Features)
}

// Package node runs a member of a cluster inside a program. It joins the
// deterministic protocol to a disk, the network and a wormhole.
package node

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/nodeconfig"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/format/edsig"
	"github.com/pawl-bft/pawl/internal/kv"
	"github.com/pawl-bft/pawl/internal/member/base"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/room"
	"github.com/pawl-bft/pawl/internal/member/serve"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/p2p"
	"github.com/pawl-bft/pawl/wormhole"
)

// ErrStopped reports a call on a node that has stopped.
var ErrStopped = errors.New("the node has stopped")

// Options says which member to run.
type Options struct {
	// ConfigFile is the node's configuration, as `pawl init` writes it.
	ConfigFile string
	// Settings overrides the file, by its keys, such as "log.level".
	Settings map[string]string
	// Application is the replicated state machine, in its initial state. Every
	// member must run the same. The default is the built-in key-value store.
	Application app.Application
	// Logger defaults to slog.Default().
	Logger *slog.Logger
}

// Node is a running member.
type Node struct {
	loop   *loop
	cancel context.CancelFunc
	done   chan struct{}
	err    error
}

// Start recovers the member from its data folder and starts it. It returns once
// the node listens, without waiting for other members. ctx bounds only the start.
func Start(ctx context.Context, o Options) (_ *Node, err error) {
	var opened closers
	defer func() {
		if err != nil {
			err = errors.Join(err, opened.close())
		}
	}()
	id, err := loadIdentity(o)
	if err != nil {
		return nil, err
	}
	if err := id.checkKey(); err != nil {
		return nil, err
	}
	l, err := newLoop(id, o)
	if err != nil {
		return nil, err
	}
	l.config.Unused = id.settings.Wormhole.TakeUnused()
	// The folder comes first: its lock is what turns a second process away
	// before that touches the wormhole.
	if err := l.openAtStart(); err != nil {
		return nil, fmt.Errorf("data folder %s: %w", id.settings.DataDir, err)
	}
	opened.add(l.closeReplica)
	l.wormhole, err = id.openWormhole(ctx)
	if err != nil {
		return nil, err
	}
	opened.add(l.wormhole.Close)
	l.jump, err = l.wormhole.Jump(ctx)
	if err != nil {
		return nil, err
	}
	id.syncFiles()
	l.metrics.SetWormhole(l.wormhole.Identity())
	self := id.self(l.opened().Chain())
	if len(self.Addresses)+len(id.settings.Listen) == 0 {
		return nil, fmt.Errorf("%s does not list member %d with this node's key: check `member` and `key` in %s, "+
			"or use the cluster file that `pawl member add` wrote", id.settings.ClusterFile, id.settings.Member, id.settings.File)
	}
	l.host, err = p2p.NewMemberHost(ctx, p2p.MemberOptions{Cluster: id.cluster, Self: self, Key: id.key, Listen: id.settings.Listen, Logger: l.logger})
	if err != nil {
		return nil, err
	}
	opened.add(l.host.Close)
	if l.disk.reader != nil {
		l.host.SetRoster(l.disk.reader.Roster())
	}
	l.links = p2p.NewLinks(l.host, id.cluster.ID, newInbox(l), l.logger)
	server := serve.New(serve.Options{Host: l.host, Cluster: id.cluster, Member: id.settings.Member, Backend: backend{l}, Logger: l.logger})
	if id.settings.Monitor != "" {
		m, err := l.startMonitor(ctx, server)
		if err != nil {
			l.stop()
			server.Close()
			l.links.Close()
			return nil, err
		}
		opened.add(m.Close)
	}

	opened.add(l.keepBase())

	running, cancel := context.WithCancel(context.WithoutCancel(ctx))
	n := &Node{loop: l, cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(n.done)
		n.err = l.run(running)
		server.Close()
		l.links.Close()
		n.err = errors.Join(n.err, opened.close())
	}()
	return n, nil
}

// Wait blocks until the node has stopped, and returns why. That is nil after Close.
func (n *Node) Wait() error {
	<-n.done
	return n.err
}

// Close stops the node cleanly, and returns what Wait does.
func (n *Node) Close() error {
	n.cancel()
	return n.Wait()
}

// Agree proposes a value in a named, one-shot agreement, and waits for the
// decision, which is the same at every member and for ever. The protocol is "mr",
// for any value, or "bo", for "0" or "1". A decision takes the proposals of a
// majority of the members. If ctx ends first, the proposal may still count.
// Call it again to be sure: a restart or a change of members forgets it.
func (n *Node) Agree(ctx context.Context, protocol, name string, value []byte) ([]byte, error) {
	return backend{n.loop}.Agree(ctx, protocol, name, value)
}

// identity is who a node is, by its files.
type identity struct {
	settings *nodeconfig.Node
	cluster  *cluster.Cluster
	key      ed25519.PrivateKey
}

func loadIdentity(o Options) (id identity, err error) {
	id.settings, err = nodeconfig.Load(o.ConfigFile, o.Settings)
	if err != nil {
		return id, err
	}
	id.cluster, err = wormholes.LoadCluster(id.settings.ClusterFile)
	if err != nil {
		return id, err
	}
	id.key, err = cluster.LoadKey(id.settings.KeyFile)
	return id, err
}

func (id identity) publicKey() roster.Key { return roster.Key(cluster.PublicKey(id.key)) }

// checkKey refuses a key that the cluster file contradicts. It passes a member
// of which the file knows neither number nor key, since a change may add it.
func (id identity) checkKey() (err error) {
	s, key := id.settings, id.publicKey()
	for _, h := range id.cluster.Chain {
		for _, m := range h.Roster.Members {
			switch {
			case m.Number == s.Member && m.Key == key:
				return nil
			case m.Number == s.Member:
				err = fmt.Errorf("the node key in %s is %s, but %s lists %s for member %d: check `member` and `key` in %s, "+
					"or, after `pawl member replace`, use the cluster file that it wrote",
					s.KeyFile, cluster.PeerID(key[:]), s.ClusterFile, cluster.PeerID(m.Key[:]), s.Member, s.File)
			case m.Key == key && err == nil:
				err = fmt.Errorf("the node key in %s is member %d's, and this is member %d: check `member` and `key` in %s",
					s.KeyFile, m.Number, s.Member, s.File)
			}
		}
	}
	return err
}

// self returns this member as the newest roster that seats it has it. A member
// that none seats yet has no addresses and no wormhole.
func (id identity) self(chain roster.Chain) cluster.Member {
	for _, h := range slices.Backward(chain) {
		members, _ := id.cluster.MembersOf(h.Roster) // The replica reports a roster that it cannot read.
		for _, m := range members {
			if m.Number == id.settings.Member && roster.Key(m.Key) == id.publicKey() {
				return m
			}
		}
	}
	key := cluster.PublicKey(id.key)
	return cluster.Member{Number: id.settings.Member, Key: key, PeerID: cluster.PeerID(key)}
}

func (id identity) openWormhole(ctx context.Context) (*wormholes.Handle, error) {
	w, err := wormholes.Open(ctx, id.settings.Wormhole)
	if err != nil {
		return nil, err
	}
	if enrolled := id.self(id.cluster.Chain).Wormhole; enrolled.Identity.Kind != "" && !enrolled.Identity.Equal(w.Identity()) {
		err := fmt.Errorf("this is not the wormhole that %s lists for member %d: check the wormhole settings in %s",
			id.settings.ClusterFile, id.settings.Member, id.settings.File)
		return nil, errors.Join(err, w.Close())
	}
	return w, nil
}

func newLoop(id identity, o Options) (*loop, error) {
	application := o.Application
	if application == nil {
		application = kv.New()
	}
	program, founding, err := id.features(application)
	if err != nil {
		return nil, err
	}
	var initial bytes.Buffer
	if err := application.Snapshot(&initial); err != nil {
		return nil, fmt.Errorf("the application cannot write its initial state: %w", err)
	}
	folder, err := vfs.Dir(id.settings.DataDir)
	if err != nil {
		return nil, err
	}
	l := &loop{id: id, folder: folder, initial: initial.Bytes(), logger: cmp.Or(o.Logger, slog.Default()).With("member", id.settings.Member)}
	l.init()
	l.base = base.Open(folder, id.cluster.Restored)
	l.disk.room = room.New(folder)
	own := id.self(id.cluster.Chain).Wormhole.Identity.Bytes
	l.config = replica.Config{
		Chain:         id.cluster.Chain,
		Member:        id.settings.Member,
		Key:           id.publicKey(),
		Sign:          func(statement []byte) []byte { return edsig.Sign(id.key, statement) },
		Verify:        edsig.Verify,
		VerifyBatches: atomicbcast.Authentic,
		Verifier: func(kind string, identity []byte) (wormhole.Verifier, error) {
			verifier, err := wormholes.NewVerifier(wormholeid.Identity{Kind: wormholeid.Kind(kind), Bytes: identity})
			if bytes.Equal(identity, own) {
				verifier = ownVerifier{verifier, &l.tasks.issued}
			}
			return verifier, err
		},
		Jump:             func() uint64 { return l.jump },
		Coin:             flip,
		Application:      application,
		ClientName:       func(key roster.Key) string { return cluster.PeerID(key[:]).String() },
		Program:          program,
		Founding:         founding,
		Timeout:          id.settings.Timeout,
		SnapshotInterval: id.cluster.SnapshotInterval,
		Retain:           id.settings.Retain,
	}
	l.config.Store.SegmentSize = l.disk.room.SegmentSize()
	return l, nil
}

func flip() bool {
	var b [1]byte
	_, _ = rand.Read(b[:]) // It never fails.
	return b[0]&1 == 1
}

// closers closes things in the reverse order of their opening.
type closers []func() error

func (c *closers) add(closer func() error) { *c = append(*c, closer) }

func (c *closers) close() (err error) {
	for _, closer := range slices.Backward(*c) {
		err = errors.Join(err, closer())
	}
	return err
}

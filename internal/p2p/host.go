// Package p2p connects members to each other and clients to members, over libp2p.
//
// libp2p's defaults suit an open network of strangers. A cluster is a few known
// peers with a crowd of clients, so hosts are assembled here from the parts that
// it needs: TCP and QUIC, TLS and Noise, and yamux. There is no relay, discovery,
// identify, port reuse, dial backoff, black-hole detection or global metric, and
// a gate that knows the peers' roles stands in for the resource manager.
package p2p

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	blankhost "github.com/libp2p/go-libp2p/p2p/host/blank"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
)

// Host is a libp2p host.
type Host struct {
	host.Host

	swarm *swarm.Swarm
	gate  *gate
	// parts are closed in reverse order.
	parts []io.Closer
	once  sync.Once
}

// MemberOptions describes the host of a member.
type MemberOptions struct {
	// Cluster says which keys are members and clients.
	Cluster *cluster.Cluster
	// Self is the member that the host serves. It may be one that a change added.
	Self cluster.Member
	Key  ed25519.PrivateKey
	// Listen defaults to Self's addresses.
	Listen []ma.Multiaddr
	// Logger may be nil.
	Logger *slog.Logger
}

// NewMemberHost returns a host that listens on every one of its addresses.
func NewMemberHost(ctx context.Context, o MemberOptions) (*Host, error) {
	if public := cluster.PublicKey(o.Key); !public.Equal(o.Self.Key) {
		return nil, fmt.Errorf("the node key is %s, but the cluster file lists %s for member %d; check \"key\" and \"member\" in the node's settings",
			cluster.PeerID(public), o.Self.PeerID, o.Self.Number)
	}
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	g := newGate(o.Cluster, cluster.PublicKey(cluster.OperatorKey(o.Key)))
	h, err := newHost(o.Key, g, bothSecurities)
	if err != nil {
		return nil, err
	}
	if err := h.listen(ctx, o); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	if g.sockets.clients < MaxClients {
		o.Logger.Warn("the limit on open files leaves room for fewer clients; raise it with \"ulimit -n\", or with LimitNOFILE under systemd",
			"limit", OpenFileLimit(), "clients", g.sockets.clients, "wanted", filesWanted(len(o.Cluster.Chain.Latest().Members)))
	}
	return h, nil
}

// NewClientHost returns a host that only dials. It is cheap enough to have
// hundreds, and any number of them may share a key.
func NewClientHost(key ed25519.PrivateKey) (*Host, error) {
	return newHost(key, nil, bothSecurities)
}

// newHost makes a client's host if g is nil.
func newHost(key ed25519.PrivateKey, g *gate, securities []protocol.ID) (_ *Host, err error) {
	private, err := crypto.UnmarshalEd25519PrivateKey(key)
	if err != nil {
		return nil, err
	}
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, err
	}
	h := &Host{gate: g, parts: []io.Closer{peers}}
	defer func() {
		if err != nil {
			err = errors.Join(fmt.Errorf("start libp2p: %w", err), h.Close())
		}
	}()
	id := cluster.PeerID(cluster.PublicKey(key))
	if err := errors.Join(peers.AddPrivKey(id, private), peers.AddPubKey(id, private.GetPublic())); err != nil {
		return nil, err
	}
	transports, quic, err := newTransports(private, g, securities)
	if err != nil {
		return nil, err
	}
	h.parts = append(h.parts, quic)
	bus := eventbus.NewBus()
	h.swarm, err = swarm.NewSwarm(id, peers, bus,
		swarm.WithUDPBlackHoleSuccessCounter(nil), swarm.WithIPv6BlackHoleSuccessCounter(nil),
		swarm.WithDialTimeout(handshakeTimeout), swarm.WithDialTimeoutLocal(handshakeTimeout))
	if err != nil {
		return nil, err
	}
	h.parts = append(h.parts, h.swarm)
	for _, t := range transports {
		if err := h.swarm.AddTransport(t); err != nil {
			return nil, err
		}
	}
	blank := blankhost.NewBlankHost(h.swarm, blankhost.WithEventBus(bus))
	if blank == nil {
		return nil, errors.New("the host cannot sign its own record")
	}
	h.Host = blank
	h.swarm.SetStreamHandler(h.accept)
	if g != nil {
		h.swarm.Notify(&network.NotifyBundle{ConnectedF: g.connected, DisconnectedF: g.disconnected})
	}
	return h, nil
}

// SetRoster tells a member's host which keys are now clients. It starts with the
// latest roster of the cluster file. Links.SetMembers says which are members.
func (h *Host) SetRoster(r *roster.Roster) { h.gate.setRoster(r) }

// Clients counts the clients' connections to a member's host.
func (h *Host) Clients() int { return h.gate.clients() }

// Close drops every connection and frees the ports.
func (h *Host) Close() (err error) {
	h.once.Do(func() {
		if h.gate != nil {
			h.gate.handshakes.close()
		}
		for _, part := range slices.Backward(h.parts) {
			err = errors.Join(err, part.Close())
		}
	})
	return err
}

// Open opens a stream to a member, over the existing connection if there is one.
// It dials at once however often it has failed before, so pace the retries.
func (h *Host) Open(ctx context.Context, m cluster.Member, id protocol.ID) (network.Stream, error) {
	h.Peerstore().AddAddrs(m.PeerID, m.Addresses, peerstore.PermanentAddrTTL)
	return h.NewStream(ctx, m.PeerID, id)
}

// NewStream is Open for a peer whose addresses are in the peerstore.
func (h *Host) NewStream(ctx context.Context, p peer.ID, ids ...protocol.ID) (network.Stream, error) {
	conn, err := h.swarm.DialPeer(network.WithForceDirectDial(ctx, "no backoff"), p)
	if err != nil {
		return nil, explain(err)
	}
	limited, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	s, err := conn.NewStream(limited)
	if err != nil {
		return nil, explain(err)
	}
	id, err := propose(limited, s, ids...)
	if err != nil {
		if limited.Err() != nil && ctx.Err() == nil {
			// The connection is dead, and would be picked again.
			_ = conn.Close()
		}
		return nil, explain(err)
	}
	if err := s.SetProtocol(id); err != nil {
		_ = s.Reset()
		return nil, err
	}
	return s, nil
}

// accept hands a new stream to its protocol's handler, unless it stalls first.
func (h *Host) accept(s network.Stream) {
	if h.gate != nil && !h.gate.admits(s) {
		_ = s.ResetWithError(network.StreamResourceLimitExceeded)
		return
	}
	_ = s.SetDeadline(time.Now().Add(handshakeTimeout))
	id, handle, err := h.Mux().Negotiate(s)
	if err != nil || s.SetDeadline(time.Time{}) != nil || handle(id, s) != nil {
		_ = s.Reset()
	}
}

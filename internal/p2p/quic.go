package p2p

import (
	"context"
	"errors"
	"net"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/quic-go/quic-go"
)

// quicBound counts inbound QUIC connections from their first packet on, since the
// gate sees one only once its handshake is over.
type quicBound struct {
	open atomic.Int64
}

func (b *quicBound) admit(ctx context.Context, _ *quic.ClientInfo) (context.Context, error) {
	if b.open.Add(1) > maxQUIC {
		b.open.Add(-1)
		return ctx, errors.New("too many connections")
	}
	context.AfterFunc(ctx, func() { b.open.Add(-1) })
	return ctx, nil
}

// crowded makes a newcomer prove its address first, so that forged packets
// cannot take up the allowance.
func (b *quicBound) crowded(net.Addr) bool { return b.open.Load() > maxHandshakes/4 }

// quicWindows does for QUIC what muxer does for TCP. A QUIC connection has one
// receive window for all its streams, and asks its scope before widening it.
type quicWindows struct {
	network.NullResourceManager

	gate   *gate
	budget windowBudget
}

func (q *quicWindows) OpenConnection(network.Direction, bool, ma.Multiaddr) (network.ConnManagementScope, error) {
	return &quicScope{gate: q.gate, window: window{budget: &q.budget}}, nil
}

type quicScope struct {
	network.NullScope

	gate   *gate
	role   atomic.Int32
	window window
}

func (s *quicScope) SetPeer(id peer.ID) error {
	s.role.Store(int32(s.gate.role(id)))
	return nil
}

func (s *quicScope) ReserveMemory(size int, _ uint8) error {
	switch role(s.role.Load()) {
	case member:
		return nil
	case client:
		return s.window.take(size, widenedWindows)
	case stranger:
	}
	return network.ErrResourceLimitExceeded
}

func (s *quicScope) Done() { s.window.Done() }

// admits holds a new stream to its role's limit. yamux has done so already, but
// QUIC fixes its limit before it learns the peer's key.
func (g *gate) admits(s network.Stream) bool {
	conn := s.Conn()
	if overTCP(conn) {
		return true
	}
	most := [...]int{stranger: maxStrangerStreams, client: MaxClientStreams, member: maxMemberStreams}
	return conn.Stat().NumStreams <= most[g.role(conn.RemotePeer())]
}

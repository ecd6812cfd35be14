package p2p

import (
	"crypto/rand"
	"errors"
	"io"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/connmgr"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	libp2pquic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/quic-go/quic-go"
)

// TLS comes first because AES-GCM runs in hardware; BenchmarkLink compares them.
// Noise is what every other libp2p implementation speaks.
var bothSecurities = []protocol.ID{libp2ptls.ID, noise.ID}

// newTransports returns TCP and QUIC, and what to close once they are done with.
func newTransports(key crypto.PrivKey, g *gate, securities []protocol.ID) ([]transport.Transport, io.Closer, error) {
	viaTCP, err := newTCP(key, g, securities)
	if err != nil {
		return nil, nil, err
	}
	// The reset key is random because a restarted member's peers find their dead
	// connections by silence anyway.
	var reset quic.StatelessResetKey
	var token quic.TokenGeneratorKey
	rand.Read(reset[:])
	rand.Read(token[:])
	var bound quicBound
	sockets, err := quicreuse.NewConnManager(reset, token,
		quicreuse.ConnContext(bound.admit), quicreuse.VerifySourceAddress(bound.crowded))
	if err != nil {
		return nil, nil, err
	}
	var windows network.ResourceManager = &network.NullResourceManager{}
	if g != nil {
		windows = &quicWindows{gate: g}
	}
	viaQUIC, err := libp2pquic.NewTransport(key, sockets, nil, nil, windows, libp2pquic.WithTLSIdentityOption(timelessCertificate()))
	if err != nil {
		return nil, nil, errors.Join(err, sockets.Close())
	}
	return []transport.Transport{viaTCP, viaQUIC}, sockets, nil
}

func newTCP(key crypto.PrivKey, g *gate, securities []protocol.ID) (transport.Transport, error) {
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: &muxer{gate: g}}}
	secure := make([]sec.SecureTransport, len(securities))
	for i, id := range securities {
		var err error
		if id == noise.ID {
			secure[i], err = noise.New(id, key, muxers)
		} else {
			secure[i], err = newTimelessTLS(key)
		}
		if err != nil {
			return nil, err
		}
	}
	var gater connmgr.ConnectionGater
	if g != nil {
		gater = g.handshakes
	}
	u, err := upgrader.New(secure, muxers, nil, nil, gater, upgrader.WithAcceptTimeout(handshakeTimeout))
	if err != nil {
		return nil, err
	}
	t, err := tcp.NewTCPTransport(u, nil, nil, tcp.DisableReuseport(), tcp.WithConnectionTimeout(handshakeTimeout))
	return quietTCP{t}, err
}

// quietTCP keeps a clean stop quiet. libp2p logs an error when a listener is
// closed between two accepts.
type quietTCP struct{ *tcp.TcpTransport }

func (t quietTCP) Listen(address ma.Multiaddr) (transport.Listener, error) {
	l, err := t.TcpTransport.Listen(address)
	if err != nil {
		return nil, err
	}
	return &quietListener{Listener: l}, nil
}

type quietListener struct {
	transport.Listener
	closed atomic.Bool
}

func (l *quietListener) Close() error {
	l.closed.Store(true)
	return l.Listener.Close()
}

func (l *quietListener) Accept() (transport.CapableConn, error) {
	conn, err := l.Listener.Accept()
	if err != nil && l.closed.Load() {
		err = transport.ErrListenerClosed
	}
	return conn, err
}

package p2p

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
)

// A certificate in libp2p only ties a TLS key to the peer's own key, so its dates
// protect nothing. libp2p still dates it from an hour before the host's start, and
// checks that, which locks out a host whose clock is wrong or once was.
var (
	beginningOfTime = time.Unix(0, 0)
	// endOfTime is how RFC 5280 says "never expires".
	endOfTime = time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC)
)

// timelessCertificate has a host show a certificate that holds by any clock. Each
// identity needs its own, since libp2p writes to the template.
func timelessCertificate() libp2ptls.IdentityOption {
	return libp2ptls.WithCertTemplate(&x509.Certificate{
		Subject:   pkix.Name{SerialNumber: rand.Text()},
		NotBefore: beginningOfTime,
		NotAfter:  endOfTime,
	})
}

// timelessTLS is libp2p's TLS handshake for TCP, without its reliance on clocks.
// libp2p's own transport takes no option for either certificate.
type timelessTLS struct {
	self     peer.ID
	identity *libp2ptls.Identity
}

func newTimelessTLS(key crypto.PrivKey) (*timelessTLS, error) {
	self, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return nil, err
	}
	identity, err := libp2ptls.NewIdentity(key, timelessCertificate())
	return &timelessTLS{self: self, identity: identity}, err
}

func (*timelessTLS) ID() protocol.ID { return libp2ptls.ID }

func (t *timelessTLS) SecureInbound(ctx context.Context, raw net.Conn, want peer.ID) (sec.SecureConn, error) {
	return t.secure(ctx, raw, want, tls.Server)
}

func (t *timelessTLS) SecureOutbound(ctx context.Context, raw net.Conn, want peer.ID) (sec.SecureConn, error) {
	return t.secure(ctx, raw, want, tls.Client)
}

// secure accepts any peer if want is empty.
func (t *timelessTLS) secure(ctx context.Context, raw net.Conn, want peer.ID, side func(net.Conn, *tls.Config) *tls.Conn) (sec.SecureConn, error) {
	conn := &tlsConn{self: t.self}
	config, _ := t.identity.ConfigForPeer(want)
	// Naming the muxer in the handshake saves a round trip.
	config.NextProtos = append([]string{yamux.ID}, config.NextProtos...)
	config.VerifyPeerCertificate = func(chain [][]byte, _ [][]*x509.Certificate) error { return conn.identify(chain, want) }
	conn.Conn = side(raw, config)
	err := conn.HandshakeContext(ctx)
	if err == nil && conn.remote == "" {
		err = errors.New("the peer proved no key")
	}
	if err != nil {
		_ = raw.Close()
		return nil, err
	}
	return conn, nil
}

type tlsConn struct {
	*tls.Conn
	self, remote peer.ID
	remoteKey    crypto.PubKey
}

// identify makes every check of libp2p's but that of the dates.
func (c *tlsConn) identify(chain [][]byte, want peer.ID) error {
	if len(chain) != 1 {
		return errors.New("the peer must show exactly one certificate")
	}
	certificate, err := x509.ParseCertificate(chain[0])
	if err != nil {
		return err
	}
	certificate.NotBefore, certificate.NotAfter = time.Time{}, endOfTime
	key, err := libp2ptls.PubKeyFromCertChain([]*x509.Certificate{certificate})
	if err != nil {
		return err
	}
	remote, err := peer.IDFromPublicKey(key)
	if err != nil {
		return err
	}
	if want != "" && remote != want {
		return sec.ErrPeerIDMismatch{Expected: want, Actual: remote}
	}
	c.remote, c.remoteKey = remote, key
	return nil
}

func (c *tlsConn) LocalPeer() peer.ID             { return c.self }
func (c *tlsConn) RemotePeer() peer.ID            { return c.remote }
func (c *tlsConn) RemotePublicKey() crypto.PubKey { return c.remoteKey }

func (c *tlsConn) ConnState() network.ConnectionState {
	if c.ConnectionState().NegotiatedProtocol != yamux.ID {
		return network.ConnectionState{}
	}
	return network.ConnectionState{StreamMultiplexer: yamux.ID, UsedEarlyMuxerNegotiation: true}
}

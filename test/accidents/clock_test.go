//go:build linux

package accidents_test

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"path/filepath"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	"github.com/multiformats/go-multistream"
	"github.com/quic-go/quic-go"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// A Go program reads the clock past any preloaded library, and Linux has no namespace
// for the time of day. Only the difference between two clocks matters, so in these
// tests it is the program's peer whose clock is off.
var skews = []time.Duration{-2 * time.Hour, 2 * time.Hour, -50 * 365 * 24 * time.Hour, 150 * 365 * 24 * time.Hour}

// skewedPeer returns the TLS settings of a libp2p peer that started with its clock off by skew.
func skewedPeer(keyFile string, skew time.Duration) *tls.Config {
	key := require.Value(crypto.UnmarshalEd25519PrivateKey(require.Value(cluster.LoadKey(keyFile))))
	start := time.Now().Add(skew)
	template := &x509.Certificate{NotBefore: start.Add(-time.Hour), NotAfter: start.AddDate(100, 0, 0)}
	config, _ := require.Value(libp2ptls.NewIdentity(key, libp2ptls.WithCertTemplate(template))).ConfigForPeer("")
	return config
}

// requireValidByAnyClock makes libp2p's check of the dates, at each skew.
func requireValidByAnyClock(t *testing.T, state tls.ConnectionState) {
	t.Helper()
	certificate, roots := state.PeerCertificates[0], x509.NewCertPool()
	roots.AddCert(certificate)
	for _, skew := range skews {
		if _, err := certificate.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: time.Now().Add(skew)}); err != nil {
			t.Errorf("a peer whose clock is off by %s refuses the certificate: %v", skew, err)
		}
	}
}

func patient(t *testing.T) context.Context {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), require.Patience)
	t.Cleanup(cancel)
	return ctx
}

// dialTLS fails unless the member accepts the certificate, which it shows by
// going on to agree on a muxer.
func dialTLS(t *testing.T, address string, config *tls.Config) (tls.ConnectionState, error) {
	t.Helper()
	raw := require.Value(new(net.Dialer).DialContext(t.Context(), "tcp", address))
	defer raw.Close()
	require.NoError(t, raw.SetDeadline(time.Now().Add(require.Patience)))
	require.NoError(t, multistream.SelectProtoOrFail(libp2ptls.ID, raw))
	conn := tls.Client(raw, config)
	require.NoError(t, conn.HandshakeContext(t.Context()))
	return conn.ConnectionState(), multistream.SelectProtoOrFail(yamux.ID, conn)
}

func TestMemberNeedsNoClock(t *testing.T) {
	t.Parallel()
	c := single(t)
	address := fmt.Sprint("127.0.0.1:", c.BasePort)
	c.Node(1).Flags = []string{"--listen", address + ",quic://" + address}
	c.Start()
	for _, skew := range skews {
		state, err := dialTLS(t, address, skewedPeer(c.Key, skew))
		if err != nil {
			t.Errorf("the member refuses a peer whose clock is off by %s: %v", skew, err)
		}
		requireValidByAnyClock(t, state)
	}
	overQUIC := require.Value(quic.DialAddr(patient(t), address, skewedPeer(c.Key, 0), &quic.Config{HandshakeIdleTimeout: require.Patience}))
	requireValidByAnyClock(t, overQUIC.ConnectionState().TLS)
	require.NoError(t, overQUIC.CloseWithError(0, ""))

	// Only the dates are ignored. This one carries the client's signature for another TLS key.
	forged, genuine := skewedPeer(c.Key, 0), require.Value(x509.ParseCertificate(skewedPeer(c.Key, 0).Certificates[0].Certificate[0]))
	own := require.Value(x509.ParseCertificate(forged.Certificates[0].Certificate[0]))
	own.ExtraExtensions = genuine.Extensions
	forged.Certificates[0].Certificate[0] = require.Value(x509.CreateCertificate(rand.Reader, own, own, own.PublicKey, forged.Certificates[0].PrivateKey))
	if _, err := dialTLS(t, address, forged); err == nil {
		t.Error("the member accepts a forged certificate")
	}
}

func TestClientNeedsNoClock(t *testing.T) {
	t.Parallel()
	c := single(t)
	listener := require.Value(new(net.ListenConfig).Listen(t.Context(), "tcp", fmt.Sprint("127.0.0.1:", c.BasePort)))
	defer listener.Close()
	context.AfterFunc(patient(t), func() { _ = listener.Close() })
	c.Command(nil, "submit", "--timeout", require.Patience.String(), "hello")

	raw := require.Value(listener.Accept())
	defer raw.Close()
	securities := multistream.NewMultistreamMuxer[string]()
	securities.AddHandler(libp2ptls.ID, nil)
	_, _, err := securities.Negotiate(raw)
	require.NoError(t, err)
	conn := tls.Server(raw, skewedPeer(filepath.Join(c.Dir, "node1", "node.key"), 2*time.Hour))
	if err := conn.HandshakeContext(patient(t)); err != nil {
		t.Fatalf("the client refuses a member whose clock was two hours fast: %v", err)
	}
	requireValidByAnyClock(t, conn.ConnectionState())
}

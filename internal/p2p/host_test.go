package p2p

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"
	"golang.org/x/sync/errgroup"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func echo(s network.Stream) error {
	_ = s.SetDeadline(time.Now().Add(require.Patience))
	if _, err := s.Write([]byte("ping")); err != nil {
		return err
	}
	_, err := io.ReadFull(s, make([]byte, 4))
	return err
}

func TestStartErrors(t *testing.T) {
	t.Parallel()
	for _, pattern := range []string{"127.0.0.1:%d", "quic://127.0.0.1:%d"} {
		f := newFixture(t, 2, pattern)
		f.host(t, 1)
		// One free address must not hide that the other is taken.
		o := f.options(2)
		o.Listen = []ma.Multiaddr{f.Members[1].Addresses[0], f.Members[0].Addresses[0]}
		_, err := NewMemberHost(t.Context(), o)
		if !errors.Is(err, syscall.EADDRINUSE) || !strings.Contains(err.Error(), fmt.Sprintf(pattern, f.base)) {
			t.Errorf("a port in use: %v", err)
		}
		f.host(t, 2) // the failed start has let go of its port

		o.Key = cluster.NewKey()
		if _, err := NewMemberHost(t.Context(), o); err == nil || !strings.Contains(err.Error(), "lists "+o.Self.PeerID.String()+" for member 2") {
			t.Errorf("a wrong key: %v", err)
		}
	}
}

func TestOpenNamesTheCauseAndNeverBacksOff(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, "127.0.0.1:%d")
	h := clientHost(t, f.clientKey())
	for range 3 {
		if _, err := h.Open(t.Context(), f.Members[0], echoProtocol); err == nil || err.Error() != "connection refused" {
			t.Fatalf("a stopped member: %v", err)
		}
	}
	f.host(t, 1)
	if err := echo(require.Value(h.Open(t.Context(), f.Members[0], echoProtocol))); err != nil {
		t.Fatal(err)
	}
	if _, err := h.Open(t.Context(), f.Members[0], "/other"); !errors.Is(err, ErrOtherCluster) {
		t.Errorf("an unknown protocol: %v", err)
	}
	misplaced := f.Members[1]
	misplaced.Addresses = f.Members[0].Addresses
	if _, err := h.Open(t.Context(), misplaced, echoProtocol); !errors.Is(err, ErrWrongKey) {
		t.Errorf("a wrong address: %v", err)
	}
}

func TestTLSIsPreferredAndNoiseIsOffered(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, "127.0.0.1:%d")
	f.host(t, 1)
	for want, offered := range map[protocol.ID][]protocol.ID{"/tls/1.0.0": bothSecurities, "/noise": {"/noise"}} {
		h := require.Value(newHost(f.clientKey(), nil, offered))
		defer h.Close()
		s := require.Value(h.Open(t.Context(), f.Members[0], echoProtocol))
		if got := s.Conn().ConnState().Security; got != want || echo(s) != nil {
			t.Errorf("offered %v, got %s", offered, got)
		}
	}
}

// TestCrowd runs itself again in a network namespace, because libp2p exempts
// loopback from the limits that would refuse such a crowd.
func TestCrowd(t *testing.T) {
	const inside, ip, crowd = "PAWL_TEST_IN_NAMESPACE", "10.99.0.1", 500
	if os.Getenv(inside) == "" {
		script := "ip link set lo up && ip address add " + ip + "/32 dev lo && "
		namespace := []string{"--map-root-user", "--net", "sh", "-c"}
		if out, err := exec.Command("unshare", append(namespace, script+"true")...).CombinedOutput(); err != nil && os.Getenv("CI") == "" {
			t.Skipf("cannot make a network namespace: %v: %s", err, out)
		}
		cmd := exec.Command("unshare", append(namespace, script+`exec "$0" -test.run='^TestCrowd$'`, os.Args[0])...)
		cmd.Env = append(os.Environ(), inside+"=1")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}
	f := newFixture(t, 2, ip+":%d")
	// Member 1 cannot dial, so member 2 has to get in past the crowd.
	deaf := f.Members[1]
	deaf.Addresses = nil
	h := f.host(t, 1)
	h.gate.maxClients = crowd
	one, two := startEnd(t, h, f.ID, []cluster.Member{deaf}), f.start(t, 2, f.Members)
	awaitLink(t, one, 2, two, 1)

	key, streams := f.clientKey(), make([]network.Stream, crowd)
	var dials errgroup.Group
	dials.SetLimit(50)
	for i := range streams {
		dials.Go(func() (err error) {
			streams[i], err = clientHost(t, key).Open(t.Context(), f.Members[0], echoProtocol)
			return err
		})
	}
	if err := dials.Wait(); err != nil {
		t.Fatal(err)
	}
	s, err := clientHost(t, key).Open(t.Context(), f.Members[0], echoProtocol)
	if err == nil {
		_, err = io.ReadAll(s)
	}
	if err == nil {
		t.Error("one client too many was kept")
	}

	stalled := make([]net.Conn, maxHandshakes+1)
	for i := range stalled {
		stalled[i] = require.Value(net.Dial("tcp", config.FormatAddress(f.Members[0].Addresses[0])))
		defer stalled[i].Close()
	}
	_ = stalled[0].SetDeadline(time.Now().Add(handshakeTimeout - time.Second))
	if _, err := io.ReadAll(stalled[0]); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error("the oldest stalled connection was left to time out")
	}

	two.stop()
	require.Eventually(t, "the link to drop", func() bool { return !one.linked(2) })
	two = f.start(t, 2, f.Members)
	awaitLink(t, one, 2, two, 1)
	exchange(t, two, 1, one)
	for i, s := range streams {
		if err := echo(s); err != nil {
			t.Fatalf("client %d: %v", i, err)
		}
	}
}

func TestStrangersCrowdOutOnlyEachOtherAndAreForgotten(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, "127.0.0.1:%d")
	h := f.host(t, 1)
	listed := require.Value(clientHost(t, f.clientKey()).Open(t.Context(), f.Members[0], echoProtocol))
	var strangers []network.Stream
	for range maxStrangers + 1 {
		strangers = append(strangers, require.Value(clientHost(t, cluster.NewKey()).Open(t.Context(), f.Members[0], echoProtocol)))
	}
	require.Eventually(t, "the oldest stranger to go", func() bool { return echo(strangers[0]) != nil })
	if err := errors.Join(echo(listed), echo(strangers[1])); err != nil {
		t.Fatal(err)
	}
	for _, s := range strangers {
		s.Conn().Close()
	}
	require.Eventually(t, "their keys to be forgotten", func() bool { return len(h.Peerstore().PeersWithKeys()) == 2 })
}

func TestRoleDecidesTheStreamsOfAConnection(t *testing.T) {
	t.Parallel()
	t.Run("TCP", func(t *testing.T) { testStreamsByRole(t, "127.0.0.1:%d") })
	t.Run("QUIC", func(t *testing.T) { testStreamsByRole(t, "quic://127.0.0.1:%d") })
}

func testStreamsByRole(t *testing.T, address string) {
	f := newFixture(t, 1, address)
	h, key := f.host(t, 1), cluster.NewKey()
	visitor := clientHost(t, key)
	streams := func() (n int) {
		// QUIC makes a stream beyond its own limit wait, instead of refusing it.
		for ; n < MaxClientStreams || n == MaxClientStreams && !strings.HasPrefix(address, "quic"); n++ {
			if _, err := visitor.Open(t.Context(), f.Members[0], echoProtocol); err != nil {
				break
			}
		}
		return n
	}
	if n := streams(); n != maxStrangerStreams {
		t.Errorf("a stranger opened %d streams", n)
	}
	changed := *f.Chain.Latest()
	changed.Writers = roster.NewAccess(false, []roster.Key{roster.Key(cluster.PublicKey(key))})
	h.SetRoster(&changed)
	require.Eventually(t, "the old connection to close", func() bool { return len(visitor.Network().Conns()) == 0 })
	if n := streams(); n != MaxClientStreams {
		t.Errorf("a client opened %d streams", n)
	}
}

func TestClientWindowsShareOneBudget(t *testing.T) {
	t.Parallel()
	var budget windowBudget
	var open []*window
	for {
		w := &window{budget: &budget, initial: clientWindow}
		if w.ReserveMemory(smallWindow, 0) != nil {
			break
		}
		open = append(open, w)
	}
	if len(open) != clientWindows/clientWindow || open[0].ReserveMemory(1, 0) == nil {
		t.Errorf("%d windows opened, or one widened in a full budget", len(open))
	}
	for _, w := range open {
		w.Done()
		w.Done()
	}
	if budget.used != 0 {
		t.Errorf("%d bytes are still held", budget.used)
	}
}

func TestQUICWindowsWidenByRoleWithinOneBudget(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, "quic://127.0.0.1:%d")
	windows := &quicWindows{gate: f.host(t, 1).gate}
	open := func(key ed25519.PrivateKey) network.ConnManagementScope {
		scope := require.Value(windows.OpenConnection(network.DirInbound, false, nil))
		if err := scope.SetPeer(cluster.PeerID(cluster.PublicKey(key))); err != nil {
			t.Fatal(err)
		}
		return scope
	}
	first, second := open(f.clientKey()), open(f.clientKey())
	if open(cluster.NewKey()).ReserveMemory(1, 0) == nil {
		t.Error("a stranger's window grew")
	}
	if first.ReserveMemory(widenedWindows, 0) != nil || second.ReserveMemory(1, 0) == nil {
		t.Error("clients' windows do not stop at the budget")
	}
	if err := open(f.options(2).Key).ReserveMemory(1, 0); err != nil {
		t.Error("clients held back a member's window:", err)
	}
	first.Done()
	if err := second.ReserveMemory(1, 0); err != nil {
		t.Error("a closed connection kept its share:", err)
	}
}

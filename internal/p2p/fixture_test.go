package p2p

import (
	"crypto/ed25519"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
)

const echoProtocol = "/test/echo"

type fixture struct {
	*cluster.Cluster
	layout setup.Layout
	base   int
}

// newFixture makes a cluster whose addresses follow a pattern with a %d for the port.
func newFixture(tb testing.TB, nodes int, pattern string) *fixture {
	f := &fixture{base: setuptest.BasePort(tb)}
	var addresses []string
	for i := range nodes {
		addresses = append(addresses, fmt.Sprintf(pattern, f.base+i))
	}
	f.layout = setuptest.Init(tb, setup.Options{BasePort: f.base, Addresses: addresses})
	f.Cluster = require.Value(cluster.Load(f.layout.ClusterFile()))
	return f
}

func (f *fixture) options(number int) MemberOptions {
	return MemberOptions{Cluster: f.Cluster, Self: f.Members[number-1], Key: require.Value(cluster.LoadKey(f.layout.NodeKey(number)))}
}

func (f *fixture) clientKey() ed25519.PrivateKey {
	return require.Value(cluster.LoadKey(f.layout.ClientKey()))
}

func (f *fixture) host(tb testing.TB, number int) *Host {
	h := require.Value(NewMemberHost(tb.Context(), f.options(number)))
	tb.Cleanup(func() { h.Close() })
	h.SetStreamHandler(echoProtocol, func(s network.Stream) {
		_, _ = io.Copy(s, s)
		s.Close()
	})
	return h
}

func (f *fixture) start(tb testing.TB, number int, members []cluster.Member) *end {
	return startEnd(tb, f.host(tb, number), f.ID, members)
}

func (f *fixture) pair(tb testing.TB) (one, two *end) {
	one, two = f.start(tb, 1, f.Members), f.start(tb, 2, f.Members)
	awaitLink(tb, one, 2, two, 1)
	return one, two
}

func clientHost(tb testing.TB, key ed25519.PrivateKey) *Host {
	h := require.Value(NewClientHost(key))
	tb.Cleanup(func() { h.Close() })
	return h
}

// end is a member's links, with a handler that checks the order of its calls.
type end struct {
	*Links
	tb    testing.TB
	inbox chan wire.Envelope
	done  chan struct{}
	stop  func()

	mu     sync.Mutex
	up     map[int]bool
	ups    int
	refuse error
}

func startEnd(tb testing.TB, h *Host, id [32]byte, members []cluster.Member) *end {
	e := &end{tb: tb, inbox: make(chan wire.Envelope), done: make(chan struct{}), up: map[int]bool{}}
	e.Links = NewLinks(h, id, e, nil)
	e.stop = sync.OnceFunc(func() {
		close(e.done)
		e.Close()
		h.Close()
		for member, up := range e.up {
			if up {
				tb.Errorf("Close returned before Down(%d)", member)
			}
		}
	})
	tb.Cleanup(e.stop)
	e.SetMembers(members)
	return e
}

func (e *end) Up(member int)   { e.turn(member, true) }
func (e *end) Down(member int) { e.turn(member, false) }

func (e *end) turn(member int, up bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.up[member] == up {
		e.tb.Errorf("member %d turned up=%t twice", member, up)
	}
	e.up[member] = up
	if up {
		e.ups++
	}
}

func (e *end) Receive(member int, envelope wire.Envelope) error {
	e.mu.Lock()
	up, refuse := e.up[member], e.refuse
	e.refuse = nil
	e.mu.Unlock()
	if !up {
		e.tb.Errorf("Receive(%d) on a link that is down", member)
	}
	if refuse != nil {
		return refuse
	}
	select {
	case e.inbox <- envelope:
	case <-e.done:
	}
	return nil
}

func (e *end) linked(member int) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.up[member]
}

func (e *end) linksSoFar() int {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.ups
}

func (e *end) next() wire.Envelope {
	e.tb.Helper()
	select {
	case envelope := <-e.inbox:
		return envelope
	case <-time.After(require.Patience):
		e.tb.Fatal("nothing arrived")
		return wire.Envelope{}
	}
}

func awaitLink(tb testing.TB, a *end, toB int, b *end, toA int) {
	tb.Helper()
	require.Eventually(tb, "the link", func() bool { return a.linked(toB) && b.linked(toA) })
}

func exchange(tb testing.TB, from *end, member int, to *end) {
	tb.Helper()
	if !from.Send(member, wire.Envelope{Header: []byte("hello")}) {
		tb.Fatalf("Send refused: %+v", from.Status())
	}
	if got := to.next(); string(got.Header) != "hello" {
		tb.Fatalf("received %q", got.Header)
	}
}

// relay stands in front of a member, and can silently lose what flows one way.
type relay struct {
	loseInbound, loseOutbound atomic.Bool
}

// through returns the members with one of them behind a relay.
func (f *fixture) through(tb testing.TB, number int) (*relay, []cluster.Member) {
	r, front := &relay{}, require.Value(net.Listen("tcp", "127.0.0.1:0"))
	tb.Cleanup(func() { front.Close() })
	target := config.FormatAddress(f.Members[number-1].Addresses[0])
	go func() {
		for {
			near, err := front.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", target)
			if err != nil {
				near.Close()
				continue
			}
			go forward(far, near, &r.loseInbound)
			go forward(near, far, &r.loseOutbound)
		}
	}()
	members := append([]cluster.Member{}, f.Members...)
	members[number-1].Addresses = []ma.Multiaddr{require.Value(config.ParseAddress(front.Addr().String()))}
	return r, members
}

// forward never resumes a flow that has lost something, nor passes on its end.
func forward(to, from net.Conn, lose *atomic.Bool) {
	defer from.Close()
	buffer, lost := make([]byte, 32<<10), false
	for {
		n, err := from.Read(buffer)
		lost = lost || lose.Load()
		if !lost {
			_, _ = to.Write(buffer[:n])
		}
		if err != nil {
			if !lost {
				to.Close()
			}
			return
		}
	}
}

//go:build linux

package chaos

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/p2p"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// lies rewrite what a member says. Each may change the header, and returns the
// bodies to send with it: none to withhold the message, two to repeat it.
type lies struct {
	toClient func(header *wire.ClientResponse, body []byte) [][]byte
	toMember func(to int, header *wire.MemberMessage, body []byte) [][]byte
}

// corrupt makes a liar of a member that has not started. The program has no switch
// for that. So the node moves to a port that nobody knows, and a front takes its
// key and address, and relays all its traffic through the lies.
func corrupt(t *testing.T, c *harness.Cluster, member int, l lies) (closeFront func()) {
	t.Helper()
	public, err := cluster.Load(c.File)
	require.NoError(t, err)
	self, _ := public.Member(member)
	hidden := self
	hidden.Addresses = []ma.Multiaddr{hide(t, c, member)}
	nodeKey := func(number int) string { return filepath.Join(filepath.Dir(c.Node(number).Config), "node.key") }

	// The front speaks to the node under the key of whoever called.
	callers, numbers := map[peer.ID]*p2p.Host{}, map[peer.ID]int{}
	keyFiles := map[int]string{0: c.Key}
	for _, m := range public.Members {
		keyFiles[m.Number] = nodeKey(m.Number)
	}
	for number, file := range keyFiles {
		key, err := cluster.LoadKey(file)
		require.NoError(t, err)
		h, err := p2p.NewClientHost(key)
		require.NoError(t, err)
		t.Cleanup(func() { _ = h.Close() })
		callers[h.ID()], numbers[h.ID()] = h, number
	}
	key, err := cluster.LoadKey(nodeKey(member))
	require.NoError(t, err)
	front, err := p2p.NewMemberHost(t.Context(), p2p.MemberOptions{Cluster: public, Self: self, Key: key})
	require.NoError(t, err)
	closeFront = sync.OnceFunc(func() { _ = front.Close() })
	t.Cleanup(closeFront)

	handle := func(id protocol.ID, rewrite func(caller int, e wire.Envelope, w io.Writer) error) {
		front.SetStreamHandler(id, func(outer network.Stream) {
			caller := outer.Conn().RemotePeer()
			inner, err := callers[caller].Open(t.Context(), hidden, id)
			if err != nil {
				_ = outer.Reset()
				return
			}
			relay(outer, inner, func(e wire.Envelope) error { return rewrite(numbers[caller], e, outer) })
		})
	}
	handle(protocol.ID(wire.ClientProtocol(public.ID)), func(_ int, e wire.Envelope, w io.Writer) error {
		header := new(wire.ClientResponse)
		return retell(w, e, header, func() [][]byte { return l.toClient(header, e.Body) })
	})
	handle(p2p.MemberProtocol(public.ID), func(caller int, e wire.Envelope, w io.Writer) error {
		header := new(wire.MemberMessage)
		return retell(w, e, header, func() [][]byte { return l.toMember(caller, header, e.Body) })
	})
	return closeFront
}

// hide gives a node a cluster file in which every address is one of the cluster's
// spare ports. It listens on its own, and finds no peer at the others.
func hide(t *testing.T, c *harness.Cluster, member int) ma.Multiaddr {
	t.Helper()
	const spare = 90
	address := func(offset int) string { return fmt.Sprint("127.0.0.1:", c.BasePort+offset) }
	var moves []string
	for i := range c.Nodes {
		moves = append(moves, address(i), address(spare+i))
	}
	text, err := os.ReadFile(c.File)
	require.NoError(t, err)
	file := filepath.Join(t.TempDir(), "cluster.yaml")
	require.NoError(t, os.WriteFile(file, []byte(strings.NewReplacer(moves...).Replace(string(text))), 0o600))
	c.Node(member).Flags = []string{"--cluster", file}
	hidden, err := config.ParseAddress(address(spare + member - 1))
	require.NoError(t, err)
	return hidden
}

// relay passes the caller's bytes to the node, and the node's envelopes to send.
func relay(outer, inner network.Stream, send func(wire.Envelope) error) {
	go func() {
		if _, err := io.Copy(inner, outer); err != nil {
			_ = inner.Reset()
		} else {
			_ = inner.CloseWrite()
		}
	}()
	var err error
	for r := bufio.NewReader(inner); err == nil; {
		var e wire.Envelope
		e, err = wire.Read(r, p2p.MaxHeader, max(p2p.MaxBody, wire.MaxResponseBody))
		if err == nil {
			err = send(e)
		}
	}
	if errors.Is(err, io.EOF) {
		_ = outer.Close()
	} else {
		_ = outer.Reset()
	}
	_ = inner.Reset()
}

func retell(w io.Writer, e wire.Envelope, header proto.Message, lie func() [][]byte) error {
	if err := proto.Unmarshal(e.Header, header); err != nil {
		return err
	}
	for _, body := range lie() {
		e, err := wire.Seal(header, body)
		if err == nil {
			_, err = e.WriteTo(w)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

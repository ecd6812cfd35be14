//go:build linux

package operations_test

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/sync/errgroup"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/p2p"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// site is a cluster on hosts of its own, which the test reaches from one address
// that is not loopback. Members listen on both transports.
type site struct {
	*harness.Cluster
	// file lists only the transport under test.
	file    string
	monitor harness.Monitor
}

func overBothTransports(t *testing.T, test func(*testing.T, site)) {
	for name, scheme := range map[string]string{"TCP": "", "QUIC": "quic://"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := harness.New(t, harness.Options{Soft: true, Namespaces: true})
			s := site{c, filepath.Join(c.Dir, "one-transport.yaml"), harness.Monitor(c.Network.IP(1) + ":80")}
			text, address := read(c.File), regexp.MustCompile(`(?m)^( +- ")([\d.]+:\d+")$`)
			write(t, s.file, address.ReplaceAllString(text, "${1}"+scheme+"$2"))
			write(t, c.File, address.ReplaceAllString(text, "$0\n${1}quic://$2"))
			// The others have the wrong port for member 3, so it must get in by dialling.
			astray := filepath.Join(c.Dir, "astray.yaml")
			write(t, astray, strings.ReplaceAll(read(c.File), fmt.Sprint(c.Network.IP(3), ":", c.BasePort), c.Network.IP(3)+":1"))
			c.Node(1).Flags = []string{"--cluster", astray, "--monitor", string(s.monitor), "--profiling", "true"}
			c.Node(2).Flags = []string{"--cluster", astray}
			c.Start()
			c.Converge()
			test(t, s)
		})
	}
}

func TestCrowdIsServedWhileAMemberGetsBackIn(t *testing.T) {
	overBothTransports(t, func(t *testing.T, s site) {
		const crowd = 500
		clients := make([]*client.Client, crowd)
		for i := range clients {
			clients[i] = clustertest.OpenClient(t, s.file, s.Key)
		}
		all := func(do func(i int, c *client.Client) error, meanwhile func()) {
			t.Helper()
			var group errgroup.Group
			for i, c := range clients {
				group.Go(func() error { return do(i, c) })
			}
			meanwhile()
			if err := group.Wait(); err != nil {
				t.Fatal(err)
			}
		}
		s.Must("submit", "first")
		s.Node(3).Kill()
		s.monitor.Await(t, `pawl_link_up{peer="3"}`, 0)
		// Reading from member 1 puts every client's connection there.
		all(func(_ int, c *client.Client) error {
			for _, err := range c.Read(t.Context(), client.ReadOptions{Member: 1, Follow: true}) {
				return err
			}
			return errors.New("read nothing")
		}, func() {})
		if n := s.monitor.Value(t, "pawl_client_connections"); n < crowd {
			t.Errorf("member 1 has kept %v of the crowd's connections", n)
		}

		indexes := make([]uint64, crowd)
		s.Node(3).Flags = []string{"--cluster", s.file}
		all(func(i int, c *client.Client) (err error) {
			indexes[i], err = c.Submit(t.Context(), fmt.Append(nil, "from ", i))
			return err
		}, func() {
			s.Start(3)
			s.monitor.Await(t, `pawl_link_up{peer="3"}`, 1)
		})
		slices.Sort(indexes)
		if distinct := slices.Compact(indexes); len(distinct) != crowd || distinct[crowd-1] != crowd {
			t.Errorf("%d messages got %d distinct indexes, up to %d", crowd, len(distinct), distinct[len(distinct)-1])
		}
		// Now nothing is ordered without member 3.
		s.Node(2).Kill()
		s.Must("submit", "--timeout", require.Patience.String(), "last")
	})
}

func TestBadInputIsDroppedWithMemoryFlat(t *testing.T) {
	overBothTransports(t, func(t *testing.T, s site) {
		live := func() float64 {
			s.monitor.Get(t, "/debug/pprof/heap") // It collects first. Pools take two collections to empty.
			s.monitor.Get(t, "/debug/pprof/heap")
			return s.monitor.Value(t, "go_memstats_heap_alloc_bytes")
		}
		goroutines, files := s.monitor.Value(t, "go_goroutines"), s.monitor.Value(t, "process_open_fds")
		wave := func(stall bool) float64 {
			var all errgroup.Group
			s.sendBadStreams(t.Context(), &all)
			s.sendBadConnections(t.Context(), &all, stall)
			s.Must("submit", "meanwhile")
			if err := all.Wait(); err != nil {
				t.Fatal(err)
			}
			// The slack is for a link that is being dialled, or a task under way.
			require.Eventually(t, "the member to let go", func() bool {
				return s.monitor.Value(t, "go_goroutines") < goroutines+15 && s.monitor.Value(t, "process_open_fds") < files+10
			})
			return live()
		}
		first := wave(true)
		wave(false)
		// One wave sends some 30 MiB, and announces over 100 GiB.
		last := wave(false)
		t.Logf("the live heap was %.0f KiB after one wave and %.0f KiB after three; %d KiB are resident", first/1024, last/1024, s.Node(1).Memory()>>10)
		if last > first+4<<20 {
			t.Error("it should not grow")
		}
		s.Converge()
	})
}

func random(size int) []byte {
	b := make([]byte, size)
	rand.Read(b)
	return b
}

func prefix(header, body uint32) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, header), body)
}

// sendBadStreams connects as a writer would, and then breaks the protocol.
func (s site) sendBadStreams(ctx context.Context, all *errgroup.Group) {
	c, key := require.Value(cluster.Load(s.file)), require.Value(cluster.LoadKey(s.Key))
	const submit = "\x0a\x00"
	inputs := map[string][]byte{
		"an oversized header":     prefix(1<<31, 0),
		"an oversized batch":      slices.Concat(prefix(2, 1<<32-1), []byte(submit), random(256<<10)),
		"garbage":                 random(256 << 10),
		"a garbled header":        slices.Concat(prefix(4, 0), []byte{0xff, 0xff, 0xff, 0xff}),
		"a garbled batch":         slices.Concat(prefix(2, 256<<10), []byte(submit), random(256<<10)),
		"a batch that stops":      slices.Concat(prefix(2, limit.BatchSize/8), []byte(submit), random(100<<10)),
		"a request that is empty": nil,
	}
	for range 25 {
		all.Go(func() error {
			host := require.Value(p2p.NewClientHost(key))
			defer host.Close()
			var streams errgroup.Group
			for name, input := range inputs {
				streams.Go(func() error {
					stream, err := host.Open(ctx, c.Members[0], protocol.ID(wire.ClientProtocol(c.ID)))
					if err != nil {
						return err
					}
					return expectDrop(name, stream, input)
				})
			}
			return streams.Wait()
		})
	}
}

// sendBadConnections never gets as far as a handshake.
func (s site) sendBadConnections(ctx context.Context, all *errgroup.Group, stall bool) {
	address := fmt.Sprint(s.Network.IP(1), ":", s.BasePort)
	inputs := map[string][]byte{"a connection of garbage": append([]byte{0xff, 0xff, 0x7f}, random(64<<10)...)}
	if stall {
		inputs["a silent connection"], inputs["half a handshake"] = nil, []byte("\x13/multistream/1.0.0\n")
	}
	for range 100 {
		for name, input := range inputs {
			all.Go(func() error {
				conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
				if err != nil {
					return err
				}
				return expectDrop(name, conn, input)
			})
		}
		all.Go(func() error {
			conn, err := new(net.Dialer).DialContext(ctx, "udp", address)
			if err != nil {
				return err
			}
			// It begins as the first packet of a QUIC connection does.
			packet := slices.Concat([]byte{0xc0, 0, 0, 0, 1, 8}, random(8), []byte{0, 0, 0x44, 0x9e}, random(1182))
			_, err = conn.Write(packet)
			return errors.Join(err, conn.Close())
		})
	}
}

type deadlined interface {
	io.ReadWriteCloser
	SetDeadline(t time.Time) error
}

func expectDrop(name string, conn deadlined, input []byte) error {
	defer conn.Close()
	deadline := time.Now().Add(require.Patience)
	_ = conn.SetDeadline(deadline)
	_, _ = conn.Write(input) // The member need not read it all.
	if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) || time.Now().After(deadline) {
		return fmt.Errorf("the member did not drop %s", name)
	}
	return nil
}

package gateway

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// halfBody announces two bytes, and sends one.
const halfBody = "POST /v1/messages HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\na"

func (g *front) dial(sent string) *net.TCPConn {
	g.t.Helper()
	conn, err := net.DialTCP("tcp", nil, g.Address().(*net.TCPAddr))
	require.NoError(g.t, err)
	g.t.Cleanup(func() { conn.Close() })
	require.NoError(g.t, conn.SetDeadline(time.Now().Add(require.Patience)))
	_, err = io.WriteString(conn, sent)
	require.NoError(g.t, err)
	return conn
}

// full looks at the room without waiting for it.
func (g *front) full() bool {
	free := g.room.TryAcquire(1)
	if free {
		g.room.Release(1)
	}
	return !free
}

func TestStalledConnectionsAreDropped(t *testing.T) {
	t.Parallel()
	n := startNodes(t, setup.Options{Nodes: 1})
	g := n.gateway(func(_ *Options, l *limits) { l.stall, l.idle = time.Second, time.Second })
	var all sync.WaitGroup
	for sent, want := range map[string]string{
		"":                            "",
		"GET /v1/status HTTP/1.1\r\n": "",
		halfBody:                      "HTTP/1.1 408",
		"\x00\x01 garbage\r\n\r\n":    "HTTP/1.1 400",
		"GET /v1/openapi.yaml HTTP/1.1\r\nHost: localhost\r\n\r\n":             "HTTP/1.1 200",
		"GET /" + strings.Repeat("x", 2*maxHeader) + " HTTP/1.1\r\n\r\n":       "HTTP/1.1 431",
		strings.Replace(halfBody, "localhost", "localhost\r\nOrigin: null", 1): "",
	} {
		conn := g.dial(sent)
		all.Go(func() {
			got, err := io.ReadAll(conn)
			if timeout, ok := err.(net.Error); (ok && timeout.Timeout()) || !strings.HasPrefix(string(got), want) { //nolint:errorlint // a connection does not wrap it
				t.Errorf("%.60q got %.60q: %v", sent, got, err)
			}
		})
	}
	cut := g.dial(halfBody)
	require.NoError(t, cut.CloseWrite())
	if got, _ := io.ReadAll(cut); !strings.HasPrefix(string(got), "HTTP/1.1 400") {
		t.Errorf("half a body got %q", got)
	}
	all.Wait()
	if log := n.log(); len(log) != 0 {
		t.Errorf("the log holds %q", log)
	}
}

func TestAFollowerThatStopsReadingLosesItsPlace(t *testing.T) {
	t.Parallel()
	g := startNodes(t, setup.Options{Nodes: 1}).gateway(func(_ *Options, l *limits) { l.stall, l.followers = time.Second, 1 })
	conn := g.dial("GET /v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
	if line, err := bufio.NewReader(conn).ReadString('\n'); !strings.HasPrefix(line, "HTTP/1.1 200") {
		t.Fatalf("got %q: %v", line, err)
	}
	g.do("GET /v1/events", "").fails(busy)
	require.Eventually(t, "the follower is dropped", func() bool {
		_, err := g.client.Submit(t.Context(), make([]byte, 256<<10))
		require.NoError(t, err)
		return g.followers.TryAcquire(1)
	})
	g.followers.Release(1)

	// One that hangs up frees its place without any traffic.
	require.NoError(t, g.listen("?from=1000000").Close())
	require.Eventually(t, "its place is free", func() bool { return g.followers.TryAcquire(1) })
}

func TestRequestsInFlightAreBoundedAndFinishAfterAStop(t *testing.T) {
	t.Parallel()
	g := startNodes(t, setup.Options{Nodes: 1}).gateway(func(_ *Options, l *limits) { l.room, l.queue = 2*leastWeight, 200*time.Millisecond })
	slow := []*net.TCPConn{g.dial(halfBody), g.dial(halfBody)}
	require.Eventually(t, "both hold room", g.full)
	g.do("POST /v1/messages", "m").fails(busy)

	var stopped sync.WaitGroup
	stopped.Go(g.stop)
	<-g.stopping
	for i, conn := range slow {
		_, err := io.WriteString(conn, "b")
		require.NoError(t, err)
		if got, err := io.ReadAll(conn); !strings.HasSuffix(string(got), fmt.Sprintf("{\"index\":%d}\n", i)) {
			t.Errorf("got %q: %v", got, err)
		}
	}
	stopped.Wait()
}

func TestConnectionsWaitForAPlace(t *testing.T) {
	t.Parallel()
	g := startNodes(t, setup.Options{Nodes: 1}).gateway(func(_ *Options, l *limits) { l.connections = 1 })
	const post = "POST /v1/messages HTTP/1.1\r\nHost: localhost\r\nContent-Length: 0\r\n\r\n"
	index := func(conn net.Conn) string {
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		require.NoError(t, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		require.NoError(t, err)
		return string(body)
	}
	first, second := g.dial(""), g.dial(post)
	for range 5 {
		_, err := io.WriteString(first, post)
		require.NoError(t, err)
		index(first)
	}
	require.NoError(t, first.Close())
	if got := index(second); got != "{\"index\":5}\n" {
		t.Errorf("the second connection got %s", got)
	}
}

func TestWaitingForTheClusterIsNoStall(t *testing.T) {
	t.Parallel()
	n := startNodes(t, setup.Options{Nodes: 1})
	n.Stop(1)
	g := n.gateway(func(_ *Options, l *limits) { l.stall = time.Second })
	var waiting sync.WaitGroup
	waiting.Go(func() { g.do("POST /v1/messages", "m").is(200, `{"index":0}`) })
	// Each of these ends when a stall would.
	for range 2 {
		_, _ = io.ReadAll(g.dial(""))
	}
	n.Start(1)
	waiting.Wait()
}

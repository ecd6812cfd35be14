package monitor

import (
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/member/serve"
)

func listen(t *testing.T, o Options, s Sample) *Server {
	t.Helper()
	o.Address, o.Logger, o.Sample = "127.0.0.1:0", slog.New(slog.DiscardHandler), func() Sample { return s }
	if o.Metrics == nil {
		o.Metrics = NewMetrics()
	}
	server, err := Listen(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Close() })
	return server
}

func expect(t *testing.T, s *Server, path string, status int, phrases ...string) {
	t.Helper()
	w := httptest.NewRecorder()
	s.http.Handler.ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, path, nil))
	if w.Code != status {
		t.Errorf("%s gives %d, want %d: %.200s", path, w.Code, status, w.Body)
	}
	for _, phrase := range phrases {
		if !strings.Contains(w.Body.String(), phrase) {
			t.Errorf("%s lacks %q", path, phrase)
		}
	}
}

func TestOneLiarCannotMakeAMemberLookBehind(t *testing.T) {
	s := listen(t, Options{}, Sample{
		Status: serve.Status{Instance: 10, Linked: []int{2, 4, 7, 9}, Convicted: []int{9}},
		Member: 1, Members: []int{1, 2, 4, 7, 9}, Reported: map[int]uint64{2: 4, 4: 13, 7: 15, 9: 1 << 60},
	})
	expect(t, s, "/metrics", http.StatusOK, "\npawl_lag_instances 3\n", "\npawl_spare_members 1\n",
		`pawl_peer_lag_instances{peer="2"} 6`, `pawl_peer_lag_instances{peer="9"} 0`, `pawl_peer_convicted{peer="9"} 1`, `pawl_suspicions_total{peer="7"} 0`)
}

func TestOnlyOrderedBatchesCount(t *testing.T) {
	m := NewMetrics()
	m.Decided(&atomicbcast.Decision{Round: 2, Batches: []atomicbcast.Delivery{
		{Placement: atomicbcast.Placement{Verdict: atomicbcast.Ordered}, Leaves: make([][32]byte, 5)},
		{Placement: atomicbcast.Placement{Verdict: atomicbcast.Repeated}, Leaves: make([][32]byte, 5)},
	}})
	expect(t, listen(t, Options{Metrics: m}, Sample{}), "/metrics", http.StatusOK,
		"\npawl_ordered_messages_total 5\n", "\npawl_ordered_batches_total 1\n", "\npawl_dropped_batches_total 1\n", "\npawl_instance_rounds_sum 2\n")
}

func TestWedgedMemberIsUnhealthy(t *testing.T) {
	expect(t, listen(t, Options{}, Sample{Busy: time.Minute}), "/healthz", http.StatusOK)
	expect(t, listen(t, Options{}, Sample{Busy: time.Hour}), "/healthz", http.StatusServiceUnavailable, "stuck in one step for 1h")
}

func TestProfiles(t *testing.T) {
	const gzip = "\x1f\x8b"
	s := listen(t, Options{Profiling: true}, Sample{})
	expect(t, s, "/debug/pprof/heap", http.StatusOK, gzip)
	expect(t, s, "/debug/pprof/profile?seconds=1", http.StatusOK, gzip)
	expect(t, s, "/debug/pprof/goroutine?debug=2", http.StatusOK, "TestProfiles")
	expect(t, s, "/debug/pprof/profile?seconds=9999", http.StatusBadRequest, "from 1 to 300")
	expect(t, s, "/debug/pprof/other", http.StatusNotFound, "try profile")
}

func TestStalledConnectionsAreDroppedAndKeepNobodyOut(t *testing.T) {
	s := listen(t, Options{}, Sample{})
	send := func(request string) net.Conn {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", s.listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		_, _ = io.WriteString(conn, request)
		return conn
	}
	var stalled []net.Conn
	for range 3 * maxConnections {
		stalled = append(stalled, send("GET /met"))
	}
	if got, err := io.ReadAll(send("GET /healthz HTTP/1.0\r\n\r\n")); !strings.HasSuffix(string(got), "\nok\n") {
		t.Errorf("behind stalled connections, a check got %q: %v", got, err)
	}
	s.mu.Lock()
	if len(s.conns) > maxConnections {
		t.Errorf("%d connections are open", len(s.conns))
	}
	s.mu.Unlock()
	for _, conn := range stalled {
		if _, err := io.ReadAll(conn); os.IsTimeout(err) {
			t.Fatal("a stalled connection was kept")
		}
	}
}

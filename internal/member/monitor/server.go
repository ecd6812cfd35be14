package monitor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/pawl-bft/pawl/internal/member/serve"
)

const (
	// maxConnections bounds the descriptors that the monitor can take from the node.
	maxConnections = 64
	maxScrapes     = 4
	maxHeader      = 8 << 10
	requestTimeout = 5 * time.Second
	// idleTimeout outlasts Prometheus's default interval.
	idleTimeout = 90 * time.Second
	// wedged is how long one step may take before a restart is the better hope.
	wedged = 5 * time.Minute
)

// Options says what a Server shows, and where.
type Options struct {
	// Address is a HOST:PORT.
	Address string
	// Metrics may serve only one Server.
	Metrics *Metrics
	Sample  func() Sample
	// Profiling adds /debug/pprof/.
	Profiling bool
	Logger    *slog.Logger
}

// Server serves /metrics, /healthz and /readyz.
type Server struct {
	http     *http.Server
	listener net.Listener
	done     chan struct{}

	mu    sync.Mutex
	conns []net.Conn // longest unused first
}

// Listen starts to serve. ctx bounds only the start.
func Listen(ctx context.Context, o Options) (*Server, error) {
	if err := o.Metrics.registry.Register(collector{o.Sample, o.Metrics.suspicions}); err != nil {
		return nil, err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", o.Address)
	if err != nil {
		return nil, fmt.Errorf("monitor: %w; set \"monitor\" to a free address of this host, or to off", err)
	}
	s := &Server{listener: listener, done: make(chan struct{})}
	s.http = &http.Server{
		Handler:        routes(o),
		ReadTimeout:    requestTimeout,
		WriteTimeout:   2 * requestTimeout,
		IdleTimeout:    idleTimeout,
		MaxHeaderBytes: maxHeader,
		ConnState:      s.track,
		// Whoever can reach the port must not be able to fill the log.
		ErrorLog: slog.NewLogLogger(o.Logger.Handler(), slog.LevelDebug),
	}
	go func() {
		defer close(s.done)
		if err := s.http.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			o.Logger.Error("the monitor has stopped", "error", err)
		}
	}()
	return s, nil
}

// Close drops every connection and frees the port.
func (s *Server) Close() error {
	err := s.http.Close()
	<-s.done
	return err
}

// track makes room for a new connection by closing the longest unused. To refuse
// the newcomer would let stalled connections fail a health check.
func (s *Server) track(conn net.Conn, state http.ConnState) {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.Index(s.conns, conn)
	if i >= 0 {
		s.conns = slices.Delete(s.conns, i, i+1)
	}
	if state == http.StateNew || i >= 0 && state != http.StateClosed {
		s.conns = append(s.conns, conn)
	}
	if len(s.conns) > maxConnections {
		_ = s.conns[0].Close()
		s.conns = slices.Delete(s.conns, 0, 1)
	}
}

func routes(o Options) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(o.Metrics.registry, promhttp.HandlerOpts{MaxRequestsInFlight: maxScrapes}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if busy := o.Sample().Busy; busy > wedged {
			answer(w, http.StatusServiceUnavailable, fmt.Sprint("stuck in one step for ", busy.Round(time.Second)))
			return
		}
		answer(w, http.StatusOK, "ok")
	})
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if s := o.Sample(); s.State != serve.Ordering {
			answer(w, http.StatusServiceUnavailable, fmt.Sprintf("%s: %s", s.State, s.Reason))
			return
		}
		answer(w, http.StatusOK, string(serve.Ordering))
	})
	if o.Profiling {
		mux.HandleFunc("GET /debug/pprof/profile", profileCPU)
		mux.HandleFunc("GET /debug/pprof/{name}", profile)
	}
	mux.HandleFunc("GET /", func(w http.ResponseWriter, _ *http.Request) {
		answer(w, http.StatusNotFound, `no such page; try /metrics, /healthz or /readyz, or set "profiling" for /debug/pprof/heap`)
	})
	return mux
}

func answer(w http.ResponseWriter, status int, text string) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = io.WriteString(w, text+"\n")
}

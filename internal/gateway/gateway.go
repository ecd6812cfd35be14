// Package gateway is an HTTP front on package client, for programs in other
// languages. It passes on only what the client has verified.
//
// openapi.yaml describes the routes, and a test holds the two together.
package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sync/semaphore"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/p2p"
)

// Options configures a gateway. Client, Cluster and StateFile are required.
type Options struct {
	// Client stays the caller's to close.
	Client *client.Client
	// Cluster is the id of the client's cluster.
	Cluster [32]byte
	// Listen is HOST:PORT. Any host but loopback needs a token.
	Listen string
	// Token, unless it is the zero value, must come with every request.
	Token Token
	// StateFile keeps idempotency keys for KeyLifetime, in StateSize bytes of records.
	StateFile   string
	KeyLifetime time.Duration
	StateSize   uint64
	// Timeout is how long a request may wait for the cluster without progress.
	Timeout time.Duration
	Logger  *slog.Logger
}

// Gateway is a listening gateway.
type Gateway struct {
	client   *client.Client
	token    Token
	timeout  time.Duration
	logger   *slog.Logger
	limits   limits
	listener net.Listener

	store     *keyStore
	turns     turns
	room      *semaphore.Weighted
	followers *semaphore.Weighted
	// stopping is closed when the gateway begins to stop.
	stopping chan struct{}
}

// Listen opens the state file and binds the address. The caller must call Serve,
// which releases both.
func Listen(o Options) (*Gateway, error) {
	l, files := defaultLimits, p2p.OpenFileLimit()
	if wanted := l.connections + reservedFiles; files < wanted {
		l.connections = max(files-reservedFiles, files/4)
		cmp.Or(o.Logger, slog.Default()).Warn("the limit on open files leaves room for fewer connections; raise it with \"ulimit -n\", or with LimitNOFILE under systemd",
			"limit", files, "connections", l.connections, "wanted", wanted)
	}
	return listen(o, l)
}

func listen(o Options, l limits) (*Gateway, error) {
	address, err := BindAddress(cmp.Or(o.Listen, DefaultAddress), o.Token)
	if err != nil {
		return nil, err
	}
	owner := fmt.Sprintf("%x %s", o.Cluster, o.Client.ID())
	store, err := openKeyStore(o.StateFile, owner, cmp.Or(o.KeyLifetime, DefaultKeyLifetime), cmp.Or(o.StateSize, DefaultStateSize))
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%w; choose another address with --listen", err), store.close())
	}
	return &Gateway{
		client:    o.Client,
		token:     o.Token,
		timeout:   cmp.Or(o.Timeout, client.DefaultTimeout),
		logger:    cmp.Or(o.Logger, slog.Default()),
		limits:    l,
		listener:  netutil.LimitListener(listener, l.connections),
		store:     store,
		turns:     turns{held: map[digest]chan struct{}{}},
		room:      semaphore.NewWeighted(l.room),
		followers: semaphore.NewWeighted(l.followers),
		stopping:  make(chan struct{}),
	}, nil
}

// Address returns where the gateway listens.
func (g *Gateway) Address() net.Addr { return g.listener.Addr() }

// Serve answers requests until ctx ends. It then ends the event streams, lets the
// other requests finish for a moment, and tells the rest that it is stopping.
func (g *Gateway) Serve(ctx context.Context) error {
	requests, abort := context.WithCancelCause(context.WithoutCancel(ctx))
	defer abort(errStopping)
	server := &http.Server{
		Handler:     http.HandlerFunc(g.handle),
		BaseContext: func(net.Listener) context.Context { return requests },
		ErrorLog:    slog.NewLogLogger(g.logger.Handler(), slog.LevelWarn),
		// This covers the header, and a body that is refused unread. A body that
		// is wanted renews it piece by piece.
		ReadTimeout:    g.limits.stall,
		IdleTimeout:    g.limits.idle,
		MaxHeaderBytes: maxHeader,

		DisableGeneralOptionsHandler: true,
	}
	served := make(chan error, 1)
	go func() { served <- server.Serve(g.listener) }()
	var err error
	select {
	case err = <-served:
	case <-ctx.Done():
	}

	close(g.stopping)
	defer time.AfterFunc(g.limits.grace, func() { abort(errStopping) }).Stop()
	patience, cancel := context.WithTimeout(context.WithoutCancel(ctx), g.limits.grace+lastWords)
	defer cancel()
	if server.Shutdown(patience) != nil {
		err = errors.Join(err, server.Close())
	}
	return errors.Join(err, g.store.close())
}

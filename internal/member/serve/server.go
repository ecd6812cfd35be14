package serve

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"golang.org/x/sync/semaphore"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// Options says what a Server serves, and where.
type Options struct {
	// Host listens under the member's node key.
	Host    host.Host
	Cluster *cluster.Cluster
	// Member is the server's own number.
	Member  int
	Backend Backend
	// Logger may be nil. What clients get wrong is logged at debug level only, so
	// that they cannot fill the log.
	Logger *slog.Logger
}

// Server answers clients.
type Server struct {
	host       host.Host
	protocol   protocol.ID
	member     int
	backend    Backend
	log        *slog.Logger
	cluster    *cluster.Cluster
	operator   atomicbcast.ClientKey
	operated   bool
	timeouts   timeouts
	signatures signatureChecks

	arriving, admitted, outgoing *budget
	disk                         *semaphore.Weighted
	overloads                    atomic.Uint64

	ctx      context.Context
	cancel   context.CancelFunc
	handlers sync.WaitGroup

	mu           sync.Mutex
	streams      int
	byKey        map[atomicbcast.ClientKey]int
	byConnection map[network.Conn]int
}

// New starts to serve on the host.
func New(o Options) *Server { return start(o, defaultTimeouts()) }

func start(o Options, t timeouts) *Server {
	s := &Server{
		host:         o.Host,
		protocol:     protocol.ID(wire.ClientProtocol(o.Cluster.ID)),
		member:       o.Member,
		cluster:      o.Cluster,
		backend:      o.Backend,
		log:          o.Logger,
		timeouts:     t,
		signatures:   signatureChecks{cluster: o.Cluster.ID},
		arriving:     newBudget(arrivingBytes, arrivingBytes/3, maxHeldBack),
		admitted:     newBudget(admittedBytes, admittedBytes, maxHeldBack),
		outgoing:     newBudget(outgoingBytes, outgoingBytes/2, maxStreams),
		disk:         semaphore.NewWeighted(diskReaders),
		byKey:        map[atomicbcast.ClientKey]int{},
		byConnection: map[network.Conn]int{},
	}
	if s.log == nil {
		s.log = slog.New(slog.DiscardHandler)
	}
	s.operator, s.operated = operatorOf(o.Host)
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.host.SetStreamHandler(s.protocol, s.handle)
	return s
}

// Close drops every client and waits until none is being served. It leaves the
// host open.
func (s *Server) Close() {
	s.host.RemoveStreamHandler(s.protocol)
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.handlers.Wait()
}

// Load is what clients ask of a server.
type Load struct {
	// Streams counts open requests and streams of batches.
	Streams int
	// AdmittedBytes is the budget held by batches that wait to be ordered.
	AdmittedBytes int
	// Overloads counts refusals for overload since the start.
	Overloads uint64
}

// Load returns the present load.
func (s *Server) Load() Load {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.admitted.mu.Lock()
	defer s.admitted.mu.Unlock()
	return Load{Streams: s.streams, AdmittedBytes: admittedBytes - s.admitted.free, Overloads: s.overloads.Load()}
}

func (s *Server) handle(stream network.Stream) {
	key, err := keyOf(stream.Conn())
	if err != nil {
		_ = stream.Reset()
		return
	}
	c := newCaller(stream, key, s.timeouts.step, s.backend.Chain)
	err = s.enter(c)
	if err != nil {
		s.refuse(c, err)
		return
	}
	defer s.leave(c)
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, func() { _ = stream.Reset() })()

	request, body, err := c.readRequest()
	switch {
	case err != nil:
	case request.GetSubmit() != nil:
		err = s.serveBatches(ctx, c, body)
	case body > 0:
		err = fmt.Errorf("%w: only a batch has a body", ErrInvalid)
	default:
		err = s.serveCall(ctx, c, request)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		s.refuse(c, err)
		return
	}
	_ = stream.Close()
}

// refuse ends a stream, and says why if the client is still there to hear it.
func (s *Server) refuse(c *caller, cause error) {
	s.log.Debug("client refused", "client", c.stream.Conn().RemotePeer(), "reason", cause)
	refusal := refusalFor(cause)
	switch refusal.GetReason() {
	case wire.Refusal_PRUNED:
		refusal.FirstIndex = s.backend.Tree().First()
	case wire.Refusal_OVERLOADED:
		s.overloads.Add(1)
	default:
	}
	if errors.Is(cause, errBroken) || c.send(&wire.ClientResponse{Answer: &wire.ClientResponse_Refusal{Refusal: refusal}}, nil) != nil {
		_ = c.stream.Reset()
		return
	}
	c.hangUp()
}

func (s *Server) enter(c *caller) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	connection := c.stream.Conn()
	switch {
	case s.ctx.Err() != nil:
		return errBroken
	case s.streams >= maxStreams, s.byKey[c.key] >= maxStreamsPerKey, s.byConnection[connection] >= maxStreamsConnection:
		return fmt.Errorf("%w: too many open requests (the limits are %d in all, %d a key and %d a connection)",
			ErrOverloaded, maxStreams, maxStreamsPerKey, maxStreamsConnection)
	}
	s.streams++
	s.byKey[c.key]++
	s.byConnection[connection]++
	s.handlers.Add(1)
	return nil
}

func (s *Server) leave(c *caller) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.streams--
	countDown(s.byKey, c.key)
	countDown(s.byConnection, c.stream.Conn())
	s.handlers.Done()
}

func countDown[K comparable](counts map[K]int, key K) {
	if counts[key]--; counts[key] == 0 {
		delete(counts, key)
	}
}

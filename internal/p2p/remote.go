package p2p

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	madns "github.com/multiformats/go-multiaddr-dns"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// quietOutage is how long a link may be down before that is worth a warning.
// Members start one after another, and restart.
const quietOutage = 5 * time.Second

var errReplaced = errors.New("the member opened a new link")

// remote keeps a link up to one member.
//
// Both ends dial while there is none, so it is enough that one can reach the
// other. The end with the lower peer id picks among the candidates, and the other
// takes up whichever one it is greeted on.
type remote struct {
	links  *Links
	member cluster.Member
	picks  bool
	ctx    context.Context
	stop   context.CancelFunc
	done   chan struct{}
	// next holds the latest link until run takes it.
	next chan *link

	// queue is nil while the link is down.
	queue          atomic.Pointer[queue]
	sent, received atomic.Uint64

	mu      sync.Mutex
	latest  *link
	since   time.Time
	failure error
}

func newRemote(l *Links, m cluster.Member) *remote {
	r := &remote{links: l, member: m, picks: l.host.ID() < m.PeerID, done: make(chan struct{}), next: make(chan *link, 1)}
	r.ctx, r.stop = context.WithCancel(context.Background())
	return r
}

func (r *remote) is(m cluster.Member) bool {
	return m.Number == r.member.Number && m.PeerID == r.member.PeerID &&
		slices.EqualFunc(m.Addresses, r.member.Addresses, ma.Multiaddr.Equal)
}

func (r *remote) run() {
	defer close(r.done)
	for pause := time.Duration(0); ; {
		k := r.connect(pause)
		if k == nil {
			return
		}
		began := time.Now()
		r.serve(k)
		// A link that fails at once must not be replaced at once, for ever.
		pause = min(max(2*pause, minRedial), maxRedial)
		if time.Since(began) > settleTime {
			pause = 0
		}
	}
}

// connect waits for a link, and returns nil when the member is no longer wanted.
// Dials overlap: one that began during a partition may take seconds to fail.
func (r *remote) connect(pause time.Duration) *link {
	ctx, cancel := context.WithCancel(r.ctx)
	defer cancel()
	redial, complain := time.NewTimer(pause), time.After(quietOutage)
	for {
		select {
		case <-ctx.Done():
			return nil
		case k := <-r.next:
			if complain == nil {
				r.links.logger.Info("member is reachable again", "peer", r.member.Number)
			}
			return k
		case <-complain:
			r.links.logger.Warn("member is unreachable", "peer", r.member.Number, "error", r.status().Err)
			complain = nil
		case <-redial.C:
			for _, address := range r.member.Addresses {
				r.links.running.Go(func() { r.dialName(ctx, address) })
			}
			pause = min(max(2*pause, minRedial), maxRedial)
			redial.Reset(pause)
		}
	}
}

// dialName looks the address up anew each time, so that a member can move.
func (r *remote) dialName(ctx context.Context, address ma.Multiaddr) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	report := func(err error) {
		if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
			r.fail(explain(err))
		}
	}
	resolved, err := madns.Resolve(ctx, address)
	report(err)
	var dials sync.WaitGroup
	for _, a := range resolved {
		dials.Go(func() { report(r.dial(ctx, a)) })
	}
	dials.Wait()
}

// dial goes straight to the transport. The swarm would join it to a dial that is
// stuck, or hand back a connection that is dead.
func (r *remote) dial(ctx context.Context, address ma.Multiaddr) error {
	transport := r.links.host.swarm.TransportForDialing(address)
	if transport == nil {
		return swarm.ErrNoTransport
	}
	conn, err := transport.Dial(ctx, address, r.member.PeerID)
	if err != nil {
		return err
	}
	s, err := conn.OpenStream(ctx)
	if err == nil {
		// From here on the other end may pick this stream, so only a deadline
		// ends the attempt, and not the arrival of another link.
		patient, cancel := context.WithTimeout(r.ctx, dialTimeout)
		defer cancel()
		_, err = propose(patient, s, r.links.protocol)
	}
	if err != nil {
		_ = conn.Close()
		return err
	}
	r.offer(&link{stream: s, conn: conn})
	return nil
}

// offer makes a candidate the link, or closes it.
func (r *remote) offer(k *link) {
	k.begin(r.ctx)
	if !r.picks && k.awaitGreeting() != nil {
		k.end(errors.New("not picked"))
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.latest != nil && r.latest.ctx.Err() == nil {
		// A member that dials in the face of a settled link has lost its end.
		if r.picks && (!k.inbound || time.Since(r.since) < settleTime) {
			k.end(errors.New("not picked"))
			return
		}
		r.latest.end(errReplaced)
	}
	select {
	case <-r.next:
	default:
	}
	r.latest, r.since = k, time.Now()
	r.next <- k
}

func (r *remote) serve(k *link) {
	handler, number, q := r.links.handler, r.member.Number, newQueue()
	var writer sync.WaitGroup
	writer.Go(func() { k.end(k.write(q, &r.sent)) })
	r.queue.Store(q)
	r.links.logger.Debug("link up", "peer", number)
	handler.Up(number)
	k.end(k.read(&r.received, func(e wire.Envelope) error { return handler.Receive(number, e) }))
	r.fail(context.Cause(k.ctx))
	r.queue.Store(nil)
	r.links.logger.Debug("link down", "peer", number, "error", context.Cause(k.ctx))
	handler.Down(number)
	// A writer stuck in a lazy sequence must not be joined by one for each link.
	writer.Wait()
}

func (r *remote) fail(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failure = err
}

func (r *remote) status() LinkStatus {
	s := LinkStatus{Member: r.member.Number, Sent: r.sent.Load(), Received: r.received.Load()}
	if q := r.queue.Load(); q != nil {
		s.Up, s.Queued = true, q.size()
		return s
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	s.Err = r.failure
	return s
}

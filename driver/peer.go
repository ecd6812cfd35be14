package driver

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/machine"
)

const (
	// overhead is charged for each message, so that tiny ones are bounded too.
	overhead = 128
	// window bounds what is sent and not acknowledged. With one more message it
	// still fits the link's queue, which therefore never drops any.
	window = 2 * machine.MaxMessage
	// ackEvery is how much arrives between acknowledgements.
	ackEvery = 16 << 10
)

// header precedes each message, and alone is an acknowledgement.
type header struct {
	ack bool
	// run is drawn by the message's sender when it starts, and sequence counts the
	// messages of that run from 1.
	run, sequence uint64
}

func (h header) bytes() []byte {
	w := make(codec.Writer, 0, 22)
	w.Uint(1)
	w.Bool(h.ack)
	w.Uint(h.run)
	w.Uint(h.sequence)
	return w
}

func parseHeader(b []byte) (header, error) {
	r := codec.NewReader(b)
	r.Version(1)
	h := header{ack: r.Bool(), run: r.Uint(), sequence: r.Uint()}
	return h, r.Close()
}

type sender interface {
	Send(party int, e wire.Envelope) bool
}

// peer makes one reliable link out of a succession of connections.
type peer struct {
	links   sender
	number  int
	run     uint64
	limit   int
	refused atomic.Uint64

	// Only the link's reader touches these.
	latest  header
	unacked int

	mu sync.Mutex
	up bool
	// backlog starts after message number base. Its first sent messages went out on
	// the present connection.
	backlog         [][]byte
	base, dropped   uint64
	sent            int
	bytes, inFlight int
}

func newPeer(links sender, number int, run uint64, limit int) *peer {
	return &peer{links: links, number: number, run: run, limit: limit, latest: header{ack: true}}
}

func (p *peer) send(message []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.backlog = append(p.backlog, message)
	for p.bytes += len(message) + overhead; p.bytes > p.limit; p.dropped++ {
		p.forgetOldest()
	}
	p.flush()
}

func (p *peer) forgetOldest() {
	cost := len(p.backlog[0]) + overhead
	if p.bytes -= cost; p.sent > 0 {
		p.sent--
		p.inFlight -= cost
	}
	p.backlog[0] = nil
	p.backlog = p.backlog[1:]
	p.base++
}

func (p *peer) flush() {
	for p.up && p.sent < len(p.backlog) && p.inFlight < window {
		message, h := p.backlog[p.sent], header{run: p.run, sequence: p.base + uint64(p.sent) + 1}
		if !p.links.Send(p.number, wire.Envelope{Header: h.bytes(), Body: message}) {
			return
		}
		p.sent++
		p.inFlight += len(message) + overhead
	}
}

func (p *peer) setUp(up bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.up, p.sent, p.inFlight = up, 0, 0
	p.flush()
}

// receive reports whether the envelope holds a message that is new.
func (p *peer) receive(e wire.Envelope) (bool, error) {
	h, err := parseHeader(e.Header)
	if err != nil {
		return false, err
	}
	if h.ack {
		p.mu.Lock()
		defer p.mu.Unlock()
		for h.run == p.run && p.base < h.sequence && len(p.backlog) > 0 {
			p.forgetOldest()
		}
		p.flush()
		return false, nil
	}
	fresh := h.run != p.latest.run || h.sequence > p.latest.sequence
	if fresh {
		p.latest.run, p.latest.sequence = h.run, h.sequence
	}
	if p.unacked += len(e.Body) + overhead; p.unacked >= ackEvery && p.links.Send(p.number, wire.Envelope{Header: p.latest.bytes()}) {
		p.unacked = 0
	}
	return fresh && len(e.Body) <= machine.MaxMessage, nil
}

func (p *peer) status() Link {
	p.mu.Lock()
	defer p.mu.Unlock()
	return Link{Party: p.number, Backlog: p.bytes, Dropped: p.dropped, Refused: p.refused.Load()}
}

// handler implements p2p.Handler.
type handler struct {
	ctx   context.Context
	peers map[int]*peer
	inbox chan<- arrival
}

func (h *handler) Up(party int)   { h.peers[party].setUp(true) }
func (h *handler) Down(party int) { h.peers[party].setUp(false) }

func (h *handler) Receive(party int, e wire.Envelope) error {
	fresh, err := h.peers[party].receive(e)
	if fresh {
		select {
		case h.inbox <- arrival{from: party, message: e.Body}:
		case <-h.ctx.Done():
		}
	}
	return err
}

package driver

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"testing"

	"github.com/pawl-bft/pawl/internal/format/wire"
)

// pipe is one direction of a connection.
type pipe []wire.Envelope

func (p *pipe) Send(_ int, e wire.Envelope) bool {
	*p = append(*p, e)
	return true
}

func (p *pipe) deliver(t *testing.T, to *peer) (message []byte, fresh bool) {
	if len(*p) == 0 {
		return nil, false
	}
	e := (*p)[0]
	*p = (*p)[1:]
	fresh, err := to.receive(e)
	if err != nil {
		t.Fatal(err)
	}
	return e.Body, fresh
}

func TestEachMessageArrivesOnceWhereverConnectionsBreak(t *testing.T) {
	const messages = 20_000
	var forth, back pipe
	a, b := newPeer(&forth, 2, 7, DefaultBacklog), newPeer(&back, 1, 8, DefaultBacklog)
	random := rand.New(rand.NewPCG(1, 2))
	for sent, received := uint32(0), uint32(0); received < messages; {
		switch n := random.IntN(2000); {
		case n == 0:
			a.setUp(false)
			forth, back = nil, nil
		case n < 20 && !a.up:
			a.setUp(true)
		case n < 400 && sent < messages:
			a.send(binary.BigEndian.AppendUint32(nil, sent))
			sent++
		case n < 500:
			back.deliver(t, a)
		default:
			if message, fresh := forth.deliver(t, b); fresh {
				if got := binary.BigEndian.Uint32(message); got != received {
					t.Fatalf("message %d came in place of %d", got, received)
				}
				received++
			}
		}
	}
	if len(a.backlog) > messages/10 {
		t.Errorf("%d messages are still kept", len(a.backlog))
	}
}

func TestBacklogIsBounded(t *testing.T) {
	var forth pipe
	p, message := newPeer(&forth, 2, 7, DefaultBacklog), make([]byte, 1<<20-overhead)
	for range 100 {
		p.send(message)
	}
	if s := p.status(); s.Backlog != DefaultBacklog || s.Dropped != 36 {
		t.Errorf("after 100 MiB: %+v", s)
	}
	if p.setUp(true); len(forth) != window>>20 {
		t.Errorf("%d MiB went out with no acknowledgement", len(forth))
	}
}

func FuzzReceive(f *testing.F) {
	f.Add(header{run: 1, sequence: 1}.bytes())
	f.Add(header{ack: true, run: 7, sequence: 1 << 63}.bytes())
	f.Fuzz(func(t *testing.T, b []byte) {
		if h, err := parseHeader(b); err == nil && !bytes.Equal(h.bytes(), b) {
			t.Errorf("%+v has two encodings", h)
		}
		p := newPeer(&pipe{}, 2, 7, DefaultBacklog)
		p.setUp(true)
		p.send(nil)
		_, _ = p.receive(wire.Envelope{Header: b})
		if p.bytes != len(p.backlog)*overhead || p.inFlight != p.bytes {
			t.Errorf("%d messages count as %d bytes, %d of them in flight", len(p.backlog), p.bytes, p.inFlight)
		}
	})
}

package p2p

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/pawl-bft/pawl/internal/format/wire"
)

var errSilent = fmt.Errorf("nothing heard from the member for %s", maxSilence)

// link is one stream of envelopes, on a connection of its own. An empty envelope
// is a ping, and the first ping is a greeting.
//
// Each end gives up when it has listened for a while and heard nothing. That also
// finds a one-way loss: the deaf end falls silent, and then both have given up.
type link struct {
	stream  network.MuxedStream
	conn    io.Closer
	inbound bool

	ctx context.Context
	// end closes the link. The first cause is kept.
	end context.CancelCauseFunc
}

func (k *link) begin(parent context.Context) {
	k.ctx, k.end = context.WithCancelCause(parent)
	context.AfterFunc(k.ctx, func() {
		// Closing can wait for a stalled peer, and the reader should not.
		_ = k.stream.SetDeadline(time.Unix(1, 0))
		_ = k.conn.Close()
	})
}

// Read counts only the time spent listening, so a busy handler does not make the
// other end seem silent, and neither does a long envelope on a slow line.
func (k *link) Read(p []byte) (int, error) {
	_ = k.stream.SetReadDeadline(time.Now().Add(maxSilence))
	if k.ctx.Err() != nil {
		return 0, context.Cause(k.ctx)
	}
	n, err := k.stream.Read(p)
	if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
		err = errSilent
	}
	return n, err
}

func (k *link) awaitGreeting() error {
	_, err := wire.ReadPrefix(k, 0, 0)
	return err
}

func (k *link) read(received *atomic.Uint64, receive func(wire.Envelope) error) error {
	r := bufio.NewReaderSize(k, bufferSize)
	for k.ctx.Err() == nil {
		e, err := wire.Read(r, MaxHeader, MaxBody)
		if err != nil {
			return err
		}
		if !sendable(e) {
			continue
		}
		received.Add(uint64(e.Size()))
		if err := receive(e); err != nil {
			return err
		}
	}
	return nil
}

// write flushes only once the queue is empty, so that a burst shares its packets
// and a lone envelope waits for nothing.
func (k *link) write(q *queue, sent *atomic.Uint64) error {
	w := bufio.NewWriterSize(k.stream, bufferSize)
	// w keeps its first error, and Flush reports it.
	put := func(e wire.Envelope) bool {
		if !sendable(e) {
			k.end(fmt.Errorf("cannot send an envelope of %d bytes", e.Size()))
			return false
		}
		n, err := e.WriteTo(w)
		sent.Add(uint64(n))
		return err == nil && k.ctx.Err() == nil
	}
	ping := time.NewTicker(pingInterval)
	defer ping.Stop()
	_, _ = wire.Envelope{}.WriteTo(w)
	var items []item
	for {
		items = q.take(items)
		for _, it := range items {
			// Producing may wait for a disk, and what went before need not.
			if it.lazy == nil {
				put(it.envelope)
			} else if w.Flush() == nil && k.ctx.Err() == nil {
				it.lazy(put)
			}
			q.release(it)
		}
		if len(items) > 0 && k.ctx.Err() == nil {
			continue
		}
		if err := w.Flush(); err != nil {
			return err
		}
		select {
		case <-k.ctx.Done():
			return nil
		case <-q.ready:
		case <-ping.C:
			_, _ = wire.Envelope{}.WriteTo(w)
		}
	}
}

func sendable(e wire.Envelope) bool {
	return len(e.Header)+len(e.Body) > 0 && len(e.Header) <= MaxHeader && len(e.Body) <= MaxBody
}

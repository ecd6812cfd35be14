package gateway

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/client"
)

// probeWait bounds the look ahead for a refusal, before an event stream opens.
const probeWait = 3 * time.Second

// arrival is what the client yields to a follower.
type arrival struct {
	entries []client.Entry
	err     error
}

func (g *Gateway) follow(x *exchange) error {
	from, err := x.resumeFrom()
	if err != nil {
		return err
	}
	if !g.followers.TryAcquire(1) {
		return busy.because("the gateway has %d followers, which is its limit; close one, or poll /v1/entries", g.limits.followers)
	}
	defer g.followers.Release(1)
	ctx, cancel := context.WithCancel(x.r.Context())
	defer cancel()
	if err := g.probe(ctx, from); err != nil {
		return err
	}

	// The channel has no buffer, so a slow follower slows only its own reading.
	arrivals := make(chan arrival)
	go func() {
		defer close(arrivals)
		for entries, err := range g.client.ReadPages(ctx, client.ReadOptions{From: from, Follow: true}) {
			select {
			case arrivals <- arrival{entries, err}:
			case <-ctx.Done():
				return
			}
		}
	}()
	x.w.Header().Set("Content-Type", "text/event-stream")
	g.stream(x, arrivals)
	return nil
}

// resumeFrom prefers Last-Event-ID, as a reconnecting follower repeats its first URL.
func (x *exchange) resumeFrom() (uint64, error) {
	from, err := x.number("from", 0)
	if last := x.r.Header.Get("Last-Event-ID"); last != "" && err == nil {
		from, err = parseNumber("Last-Event-ID", last)
		from++
	}
	return from, err
}

// probe finds a final refusal while it can still be an HTTP status, which is what
// stops an EventSource from reconnecting. An outage is none: following outlasts it.
func (g *Gateway) probe(ctx context.Context, from uint64) error {
	ctx, cancel := context.WithTimeout(ctx, probeWait)
	defer cancel()
	for _, err := range g.client.ReadPages(ctx, client.ReadOptions{From: from}) {
		if !errors.Is(err, context.DeadlineExceeded) {
			return err
		}
	}
	return nil
}

// stream writes events until the follower, the log or the gateway gives out.
func (g *Gateway) stream(x *exchange, arrivals <-chan arrival) {
	keepAlive := time.NewTicker(g.limits.keepAlive)
	defer keepAlive.Stop()
	// The writer keeps its first error for Flush.
	w := bufio.NewWriterSize(x, piece)
	flushed := func() bool { return w.Flush() == nil && x.control.Flush() == nil }
	// The server has yet to write the end of the stream when this returns.
	defer func() { _ = x.renewWrite() }()
	fmt.Fprint(w, "retry: 1000\n\n")
	for flushed() {
		select {
		case a, open := <-arrivals:
			if !open {
				return
			}
			if a.err != nil {
				writeEvent(w, "event: failure", problemBody{explain(a.err)})
			}
			for _, e := range a.entries {
				writeEvent(w, fmt.Sprintf("id: %d", e.Index), newEntry(e))
			}
		case <-keepAlive.C:
			fmt.Fprint(w, ": keep-alive\n\n")
		case <-g.stopping:
			return
		}
	}
}

// writeEvent relies on JSON never holding a raw line end.
func writeEvent[T entry | problemBody](w *bufio.Writer, field string, data T) {
	encoded, _ := json.Marshal(data) // neither type holds anything that JSON cannot
	fmt.Fprintf(w, "%s\ndata: %s\n\n", field, encoded)
}

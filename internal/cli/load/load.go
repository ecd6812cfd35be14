// Package load drives an ordering service with random messages, and measures what
// it acknowledges.
package load

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pawl-bft/pawl/client"
)

// Pipe carries one client's messages. *client.Pipeline is one.
type Pipe interface {
	// Send must not keep the message. It may block.
	Send(message []byte) error
	// Done is closed when the pipe has failed, and Err then says why.
	Done() <-chan struct{}
	Err() error
	Close() error
}

// Opener opens a pipe that fails when ctx ends. The pipe calls acknowledged, never
// twice at once, to say that the oldest count messages are ordered.
type Opener func(ctx context.Context, acknowledged func(count int)) Pipe

// Through opens pipelines of the given clients, one each.
func Through(clients ...*client.Client) []Opener {
	openers := make([]Opener, len(clients))
	for i, c := range clients {
		openers[i] = func(ctx context.Context, acknowledged func(int)) Pipe {
			return c.Pipeline(ctx, func(_ uint64, count int) { acknowledged(count) })
		}
	}
	return openers
}

// Options describes a run.
type Options struct {
	// Size is each message's length in bytes.
	Size int
	// InFlight bounds each client's unacknowledged messages. It must be positive.
	InFlight int
	// Rate is the messages a second that all clients offer together. With 0 each
	// sends whenever it has room.
	Rate float64
	// WarmUp begins once every client has had a message acknowledged, and Duration,
	// which is what is measured, follows it.
	WarmUp, Duration time.Duration
	// Progress, unless it is nil, is called from one goroutine as the measurement
	// begins and then twice a second.
	Progress func(elapsed time.Duration, sofar Result)
}

// Result describes the measured part of a run.
type Result struct {
	MessagesPerSecond float64 `json:"messages_per_second"`
	// The latencies include the messages that were still in flight at the end, so
	// that the slowest cannot escape the count.
	P50 float64 `json:"p50_ms"`
	P99 float64 `json:"p99_ms"`
	Max float64 `json:"max_ms"`
	// LongestPause is the longest time in which no client had an acknowledgement.
	LongestPause float64 `json:"longest_pause_ms"`
	Messages     uint64  `json:"messages"`
	Seconds      float64 `json:"seconds"`
	// Total also counts what was acknowledged before and after the measurement.
	Total uint64 `json:"total_messages"`
}

// DefaultInFlight is enough messages of a size to keep a fast cluster busy, and
// few enough not to queue for long.
func DefaultInFlight(size int) int {
	const messages, bytes = 1 << 15, 16 << 20
	return max(1, min(messages, bytes/max(size, 1)))
}

// Run sends through one pipe for each opener, and waits until all that it sent is
// acknowledged. The first pipe to fail ends the run.
func Run(ctx context.Context, openers []Opener, o Options) (Result, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	m := newMeter()
	senders := make([]*sender, len(openers))
	var greeting errgroup.Group
	for i, open := range openers {
		s := newSender(m, o)
		s.pipe, senders[i] = open(ctx, s.acknowledged), s
		greeting.Go(func() error { return s.greet(ctx) })
	}
	defer func() {
		cancel()
		for _, s := range senders {
			_ = s.pipe.Close() // it has drained, or its error is being returned
		}
	}()
	if err := greeting.Wait(); err != nil {
		return Result{}, err
	}

	start := m.now()
	from, until := start+o.WarmUp, start+o.WarmUp+o.Duration
	m.measure(from, until)
	sending, running := errgroup.WithContext(ctx)
	context.AfterFunc(running, cancel) // frees a sender that is blocked in Send
	for i, s := range senders {
		sending.Go(func() error { return s.run(running, newSchedule(start, o.Rate, i, len(senders)), until) })
	}
	var reporting sync.WaitGroup
	if o.Progress != nil {
		reporting.Go(func() { report(running, m, from, until, o.Progress) })
	}
	err := sending.Wait()
	reporting.Wait()
	if err != nil {
		return Result{}, err
	}
	return m.result(until), nil
}

func report(ctx context.Context, m *meter, from, until time.Duration, progress func(time.Duration, Result)) {
	const interval = 500 * time.Millisecond
	for next := from; next < until && m.sleepUntil(ctx, next) == nil; next += interval {
		now := min(m.now(), until)
		progress(now-from, m.result(now))
	}
}

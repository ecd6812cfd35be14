package load

import (
	"bytes"
	"compress/flate"
	"context"
	"errors"
	"math"
	"testing"
	"testing/synctest"
	"time"
)

// service acknowledges each message when finish says, on synctest's clock.
type service struct {
	finish func(sent time.Time) time.Time
	// failAfter, unless it is 0, is how many messages it acknowledges.
	failAfter int
}

var errBroken = errors.New("broken")

type pipe struct {
	queue chan time.Time
	done  chan struct{}
}

func (p pipe) Send([]byte) error     { p.queue <- time.Now(); return nil }
func (p pipe) Done() <-chan struct{} { return p.done }
func (p pipe) Err() error            { return errBroken }
func (p pipe) Close() error          { close(p.queue); <-p.done; return nil }

func (s service) open(_ context.Context, acknowledged func(int)) Pipe {
	p := pipe{make(chan time.Time, 1000), make(chan struct{})}
	go func() {
		defer close(p.done)
		for sent := range p.queue {
			time.Sleep(time.Until(s.finish(sent)))
			acknowledged(1)
			s.failAfter--
			if s.failAfter == 0 {
				return
			}
		}
	}()
	return p
}

// stalling takes 10 ms over a message, and answers nothing between two times.
func stalling(from, until time.Duration) service {
	start := time.Now()
	return service{finish: func(sent time.Time) time.Time {
		if at := sent.Sub(start); at >= from && at < until {
			return start.Add(until)
		}
		return sent.Add(10 * time.Millisecond)
	}}
}

func TestRun(t *testing.T) {
	const second = time.Second
	for name, c := range map[string]struct {
		clients, inFlight     int
		rate                  float64
		stallFrom, stallUntil time.Duration
		want                  Result
	}{
		"window":               {2, 100, 0, 0, 0, Result{MessagesPerSecond: 20000, P50: 10, P99: 10, Max: 10, LongestPause: 10}},
		"paced":                {4, 100, 200, 0, 0, Result{MessagesPerSecond: 200, P50: 10, P99: 10, Max: 10, LongestPause: 5}},
		"stall in the warm-up": {1, 1, 0, second / 10, second / 2, Result{MessagesPerSecond: 100, P50: 10, P99: 10, Max: 10, LongestPause: 10}},
		"stall":                {1, 1, 0, 2 * second, 3 * second, Result{MessagesPerSecond: 90, P50: 10, P99: 10, Max: 1000, LongestPause: 1000}},
		"stall past the end":   {1, 1, 0, 10 * second, 15 * second, Result{MessagesPerSecond: 90, P50: 10, P99: 10, Max: 5000, LongestPause: 1010}},
		// The messages that fell due during the stall are late too.
		"paced stall": {1, 1, 20, 2 * second, 3 * second, Result{MessagesPerSecond: 20, P50: 10, P99: 910, Max: 990, LongestPause: 1030}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var openers []Opener
				for range c.clients {
					openers = append(openers, stalling(c.stallFrom, c.stallUntil).open)
				}
				reports := 0
				got, err := Run(t.Context(), openers, Options{
					Size: 10, InFlight: c.inFlight, Rate: c.rate, WarmUp: second, Duration: 10 * second,
					Progress: func(time.Duration, Result) { reports++ },
				})
				near := func(a, b float64) bool { return math.Abs(a-b) <= b/100 }
				if w := c.want; err != nil || reports != 20 || got.Total <= got.Messages || !near(got.MessagesPerSecond, w.MessagesPerSecond) ||
					!near(got.P50, w.P50) || !near(got.P99, w.P99) || !near(got.Max, w.Max) || !near(got.LongestPause, w.LongestPause) {
					t.Fatalf("got %+v, %v and %d reports, want %+v", got, err, reports, w)
				}
			})
		})
	}
}

func TestOneFailureEndsTheRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		failing, start := stalling(0, 0), time.Now()
		failing.failAfter = 5
		_, err := Run(t.Context(), []Opener{stalling(0, 0).open, failing.open}, Options{InFlight: 1, Duration: time.Hour})
		if !errors.Is(err, errBroken) || time.Since(start) > time.Second {
			t.Fatalf("got %v after %v", err, time.Since(start))
		}
	})
}

func TestHistogramErrsSlightlyLong(t *testing.T) {
	for d := time.Duration(0); d >= 0 && d < math.MaxInt64/2; d += d/3 + 1 {
		var h histogram
		h.add(d, 99)
		h.add(math.MaxInt64, 1)
		if got := h.quantile(0.99); got < d || got > d+d/128 || h.quantile(1) != math.MaxInt64 {
			t.Fatalf("%d came back as %d, and the longest as %d", d, got, h.quantile(1))
		}
	}
}

func TestPayloadsDoNotCompress(t *testing.T) {
	const size, count = 37, 1000
	var packed bytes.Buffer
	w, _ := flate.NewWriter(&packed, flate.BestCompression)
	p := newPayloads(size)
	for range count {
		if n, err := w.Write(p.next()); n != size || err != nil {
			t.Fatal(n, err)
		}
	}
	if err := w.Close(); err != nil || packed.Len() < size*count {
		t.Fatalf("%d bytes became %d: %v", size*count, packed.Len(), err)
	}
}

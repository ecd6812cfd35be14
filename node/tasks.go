package node

import (
	"bytes"
	"context"
	"sync/atomic"
	"time"

	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/signing"
	"github.com/pawl-bft/pawl/wormhole"
)

// signingGrace is how long a stop waits for the wormhole.
const signingGrace = 3 * time.Second

// tasks runs the replica's slow effects beside the loop: at most one each for the
// log's sync, the wormhole, its preparation and the jobs.
type tasks struct {
	// finished carries each task's last part, to run on the loop's goroutine.
	finished         chan func()
	queue            chan func() (finish func())
	running, workers int
	preparing        bool
	// patience bounds the wormhole's tasks, and abort ends it.
	patience context.Context
	abort    context.CancelFunc
	// issued is the wormhole's latest certificate.
	issued atomic.Pointer[issued]
}

type issued struct {
	digest wormhole.Digest
	cert   []byte
}

// ownVerifier spares the latest own certificate a second check, for which every
// frame would wait. A TPM's has been checked by Sign, and Start has checked that the
// wormhole is the enrolled one.
type ownVerifier struct {
	wormhole.Verifier
	latest *atomic.Pointer[issued]
}

func (v ownVerifier) Verify(digest wormhole.Digest, cert wormhole.Certificate) error {
	if latest := v.latest.Load(); latest != nil && latest.digest == digest && bytes.Equal(latest.cert, cert.Bytes()) {
		return nil
	}
	return v.Verifier.Verify(digest, cert)
}

func (t *tasks) init() {
	const kinds = 4
	t.finished, t.queue, t.workers = make(chan func(), kinds), make(chan func() func(), kinds), 0
	t.patience, t.abort = context.WithCancel(context.Background())
}

func (t *tasks) start(work func() (finish func())) {
	t.running++
	if t.running > t.workers {
		t.workers++
		go t.serve(t.queue)
	}
	t.queue <- work
}

// serve runs one task after another. A fresh goroutine for each would first have to
// grow its stack, while a message waits.
func (t *tasks) serve(queue <-chan func() (finish func())) {
	for work := range queue {
		finish := work()
		t.finished <- func() {
			t.running--
			finish()
		}
	}
}

// drain waits for all tasks.
func (t *tasks) drain() {
	defer time.AfterFunc(signingGrace, t.abort).Stop()
	for t.running > 0 {
		(<-t.finished)()
	}
	t.abort()
	close(t.queue)
	t.init()
}

func (l *loop) startTasks(e replica.Effects) {
	r := l.replica
	ctx := l.tasks.patience
	if e.Sign != nil || e.Mark {
		l.tasks.start(func() func() { return l.askWormhole(ctx, r, e.Sign) })
	} else if e.Drafted && !l.tasks.preparing {
		l.tasks.preparing = true
		l.tasks.start(func() func() {
			l.wormhole.Prepare(ctx)
			return func() { l.tasks.preparing = false }
		})
	}
	if e.Sync {
		l.tasks.start(func() func() {
			l.board.syncing.begin(time.Now())
			defer l.board.syncing.end()
			err := r.Store().Sync()
			l.metrics.Synced(l.board.syncing.elapsed())
			return func() { r.Synced(err) }
		})
	}
	if e.Job != nil {
		l.tasks.start(func() func() {
			err := e.Job()
			return func() { r.JobDone(err) }
		})
	}
}

// askWormhole signs, or asks for the mark if there is nothing to sign.
func (l *loop) askWormhole(ctx context.Context, r *replica.Replica, s *signing.Request) (finish func()) {
	start := time.Now()
	l.board.signing.begin(start)
	defer l.board.signing.end()
	if s == nil {
		mark, err := l.wormhole.Mark(ctx)
		if err != nil {
			l.metrics.WormholeFailed()
		}
		return func() { r.Marked(mark, err) }
	}
	cert, err := l.wormhole.Sign(ctx, s.After, s.Digest)
	if err != nil {
		l.metrics.WormholeFailed()
	} else {
		l.metrics.Signed(time.Since(start))
		l.tasks.issued.Store(&issued{s.Digest, cert.Bytes()})
	}
	took := max(time.Since(start), l.wormhole.Interval())
	return func() { r.Certified(cert, took, err) }
}

// stopwatch tells other goroutines how long something has been under way.
type stopwatch struct {
	since atomic.Pointer[time.Time]
}

func (s *stopwatch) begin(now time.Time) { s.since.Store(&now) }
func (s *stopwatch) end()                { s.since.Store(nil) }

func (s *stopwatch) elapsed() time.Duration {
	if since := s.since.Load(); since != nil {
		return time.Since(*since)
	}
	return 0
}

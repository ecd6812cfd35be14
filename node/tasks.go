package node

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/pawl-bft/pawl/internal/replica"
)

// signingGrace is how long a stop waits for the wormhole.
const signingGrace = 3 * time.Second

// tasks runs the replica's slow effects beside the loop: at most one each for the
// log's sync, the wormhole and the chores.
type tasks struct {
	// finished carries each task's last part, to run on the loop's goroutine.
	finished chan func()
	running  int
	// abort ends the wormhole's task.
	abort context.CancelFunc
}

func (t *tasks) init() { t.finished, t.abort = make(chan func(), 3), func() {} }

func (t *tasks) start(work func() (finish func())) {
	t.running++
	go func() {
		finish := work()
		t.finished <- func() {
			t.running--
			finish()
		}
	}()
}

// drain waits for all tasks.
func (t *tasks) drain() {
	defer time.AfterFunc(signingGrace, t.abort).Stop()
	for t.running > 0 {
		(<-t.finished)()
	}
}

func (l *loop) startTasks(e replica.Effects) {
	r := l.replica
	if e.Sign != nil || e.Mark {
		ctx, cancel := context.WithCancel(context.Background())
		l.tasks.abort = cancel
		l.tasks.start(func() func() {
			defer cancel()
			return l.askWormhole(ctx, r, e.Sign)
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
	if e.Chore != nil {
		l.tasks.start(func() func() {
			err := e.Chore()
			return func() { r.Tended(err) }
		})
	}
}

// askWormhole signs, or asks for the mark if there is nothing to sign.
func (l *loop) askWormhole(ctx context.Context, r *replica.Replica, s *replica.Signing) (finish func()) {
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

package node

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/member/base"
	"github.com/pawl-bft/pawl/internal/member/monitor"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/p2p"
)

// eventQueue bounds the events that wait, and so those between two steps.
const eventQueue = 256

// loop owns the replica. Other goroutines reach it by posting events, and read
// what it publishes in board.
type loop struct {
	id      identity
	config  replica.Config
	folder  vfs.FS
	base    *base.Base // nil unless the cluster was restored
	initial []byte
	logger  *slog.Logger
	metrics *monitor.Metrics

	wormhole *wormholes.Handle
	// jump holds the bits that a power cut sets in the wormhole's counter.
	jump  uint64
	host  *p2p.Host
	links *p2p.Links

	events chan func()
	// stopped is closed once no event will run any more.
	stopped chan struct{}
	board   board
	// decoder is the latest replica, for the links' goroutines.
	decoder atomic.Pointer[replica.Replica]

	// The rest belongs to the loop's goroutine. replica is nil while the disk
	// is out of room.
	replica   *replica.Replica
	linked    map[int]bool
	tasks     tasks
	waiting   waiting
	stopScrub func()
	disk      disk
}

func (l *loop) init() {
	l.events, l.stopped, l.linked = make(chan func(), eventQueue), make(chan struct{}), map[int]bool{}
	l.metrics = monitor.NewMetrics()
	l.board.init()
	l.tasks.init()
	l.waiting.init()
}

// post queues an event for the loop's goroutine.
func (l *loop) post(ctx context.Context, event func()) error {
	select {
	case <-l.stopped:
		return ErrStopped
	default:
	}
	select {
	case l.events <- event:
		return nil
	case <-l.stopped:
		return ErrStopped
	case <-ctx.Done():
		return ctx.Err()
	}
}

// call runs f on the loop's goroutine, and returns its error.
func (l *loop) call(ctx context.Context, f func(r *replica.Replica) error) error {
	result := make(chan error, 1)
	err := l.post(ctx, func() {
		if l.replica == nil {
			result <- replica.ErrNotOrdering
		} else {
			result <- f(l.replica)
		}
	})
	if err != nil {
		return err
	}
	select {
	case err := <-result:
		return err
	case <-l.stopped:
		return ErrStopped
	case <-ctx.Done():
		return ctx.Err()
	}
}

// run steps the replica until ctx ends or it fails for good.
func (l *loop) run(ctx context.Context) error {
	defer l.stop()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		first := func() {}
		select {
		case <-ctx.Done():
			return nil
		case <-timer.C:
		case first = <-l.events:
		case first = <-l.tasks.finished:
		}
		again, err := l.turn(first)
		if err != nil {
			return err
		}
		timer.Reset(min(time.Until(again), inspectEvery))
	}
}

// turn takes all that has piled up and answers it with one step, which is where
// batching comes from. Events write to the disk too, so all of it is timed.
func (l *loop) turn(first func()) (again time.Time, err error) {
	l.board.stepping.begin(time.Now())
	defer l.board.stepping.end()
	first()
	for range len(l.events) {
		(<-l.events)()
	}
	for range len(l.tasks.finished) {
		(<-l.tasks.finished)()
	}
	again, err = l.step()
	if err != nil {
		return l.recover(err)
	}
	return again, nil
}

func (l *loop) step() (again time.Time, err error) {
	now := time.Now()
	if err := l.watchDisk(now); err != nil {
		return time.Time{}, err
	}
	if l.replica == nil {
		return l.retryDisk()
	}
	e, err := l.replica.Step(now)
	l.log(e.Events)
	if err != nil {
		return time.Time{}, err
	}
	// Once a signature has left, another member can acknowledge an entry under it. A
	// reader that comes after that must find the horizon beyond the entry.
	l.board.publishHorizon(l.replica)
	l.startTasks(e)
	if err := l.transmit(e); err != nil {
		return time.Time{}, err
	}
	l.answer(e)
	for _, d := range e.Decisions {
		l.metrics.Decided(d)
	}
	if due := l.publish(e, now); !due.IsZero() && due.Before(e.Again) {
		return due, nil
	}
	return e.Again, nil
}

func (l *loop) transmit(e replica.Effects) error {
	for _, o := range e.Send {
		l.links.Send(o.To, o.Envelope)
	}
	for _, a := range e.Serve {
		l.links.SendLazy(a.To, a.Envelopes)
	}
	if e.Links != nil {
		members, err := l.id.cluster.MembersOf(&roster.Roster{Members: e.Links})
		if err != nil {
			return err
		}
		l.links.SetMembers(members)
	}
	return nil
}

func (l *loop) log(events []step.Event) {
	levels := [...]slog.Level{step.Info: slog.LevelInfo, step.Warning: slog.LevelWarn, step.Alarm: slog.LevelError}
	for _, e := range events {
		l.logger.Log(context.Background(), levels[e.Level], e.Text)
	}
}

// stop lets a signature under way finish and be stored, since a wormhole without
// a journal cannot repeat it. Then it fails all that still waits.
func (l *loop) stop() {
	l.tasks.drain()
	close(l.stopped)
	l.waiting.fail(ErrStopped)
}

var errReset = errors.New("the member dropped what was waiting for a frame: send it again")

package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/store"
)

const (
	// diskRetry is how often a full disk is tried again.
	diskRetry = time.Second

	// Scrubbing reads the whole folder after each start and then daily, slowly
	// enough to leave the disk to the log.
	scrubPause = 24 * time.Hour
	scrubRate  = 32 << 20
	scrubStep  = 2 << 20
	// scrubRetry is the first pause after a pass that found damage.
	scrubRetry = time.Second
)

// open recovers a replica from the data folder. The same path serves the first
// start, a state transfer, a full disk and a rebuilt index.
func (l *loop) open(rebuild bool) error {
	// Recovery may take long without being stuck.
	l.board.stepping.end()
	if err := l.config.Application.Restore(bytes.NewReader(l.initial)); err != nil {
		return fmt.Errorf("the application refuses its initial state: %w", err)
	}
	cfg := l.config
	cfg.Store.Rebuild = rebuild
	r, err := replica.Open(l.folder, cfg, time.Now())
	if damage, ok := errors.AsType[*store.DamageError](err); ok && damage.Derived && !rebuild {
		return l.open(true)
	}
	if err != nil {
		return err
	}
	for member := range l.linked {
		r.Connected(member)
	}
	l.replica = r
	l.decoder.Store(r)
	l.board.reset(r)
	l.waiting.propose(r)
	l.startScrub(r)
	return nil
}

func (l *loop) closeReplica() error {
	r := l.replica
	if r == nil {
		return nil
	}
	l.tasks.drain()
	l.stopScrub()
	l.replica = nil
	return r.Close()
}

// recover deals with a replica's error, or returns it if it is final.
func (l *loop) recover(cause error) (again time.Time, err error) {
	rebuild := errors.Is(cause, replica.ErrRebuild)
	full := errors.Is(cause, store.ErrNoSpace) && !errors.Is(cause, store.ErrSyncFailed)
	if !rebuild && !full && !errors.Is(cause, replica.ErrReopen) {
		return time.Time{}, cause
	}
	if err := l.closeReplica(); errors.Is(err, store.ErrSyncFailed) {
		return time.Time{}, err
	}
	l.waiting.fail(errReset)
	if rebuild {
		l.logger.Warn("rebuilding the data folder's indexes", "cause", cause)
	}
	if !full {
		again, err = l.reopen(rebuild)
		if err == nil {
			return again, nil
		}
		return l.recover(err)
	}
	if !l.board.diskFull.Swap(true) {
		l.logger.Error("the disk is full: free some space, or set retain; the member goes on by itself once it can write", "cause", cause)
	}
	l.retry = time.Now().Add(diskRetry)
	return l.retry, nil
}

func (l *loop) reopen(rebuild bool) (again time.Time, err error) {
	if time.Now().Before(l.retry) {
		return l.retry, nil
	}
	if l.board.diskFull.Load() {
		// Recovery alone may need no room, and would fail at the next frame.
		if err := l.probeDisk(); err != nil {
			return time.Time{}, err
		}
	}
	if err := l.open(rebuild); err != nil {
		return time.Time{}, err
	}
	if l.board.diskFull.Swap(false) {
		l.logger.Warn("the disk has room again")
	}
	return time.Now(), nil
}

// probeDisk checks that a frame of ordinary size would fit.
func (l *loop) probeDisk() error {
	const name, size = "probe", 1 << 20
	f, err := l.folder.Create(name)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(make([]byte, size), 0)
	return errors.Join(err, f.Close(), l.folder.Remove(name))
}

// startScrub looks for damage in the background. The replica mends what it finds.
func (l *loop) startScrub(r *replica.Replica) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	l.stopScrub = func() {
		cancel()
		<-done
	}
	pause := func(d time.Duration) bool {
		select {
		case <-ctx.Done():
			return false
		case <-time.After(d):
			return true
		}
	}
	// pass reads the folder once, and reports whether all of it was sound.
	pass := func() bool {
		sound, unpaid := true, 0
		for size, err := range r.Store().Scrub() {
			_ = r.Log().Inspect(err) // Any other error also fails a write, and is reported there.
			sound = sound && err == nil
			unpaid += size
			if unpaid >= scrubStep {
				pause(time.Duration(unpaid) * time.Second / scrubRate)
				unpaid = 0
			}
			if ctx.Err() != nil {
				return false
			}
		}
		return sound
	}
	go func() {
		defer close(done)
		for more := true; more; more = pause(scrubPause) {
			// Only a clean pass shows that the mending is complete. Some damage is
			// beyond mending, so the passes become rarer.
			level := slog.LevelDebug
			for wait := scrubRetry; !pass(); wait = min(2*wait, scrubPause) {
				level = slog.LevelWarn
				if !pause(wait) {
					return
				}
			}
			l.logger.Log(ctx, level, "the whole data folder is sound")
		}
	}()
}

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
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

const (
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
	cfg := l.config
	cfg.Store.Rebuild = rebuild
	r, err := l.recoverReplica(cfg)
	if errors.Is(err, replica.ErrRewound) {
		l.logger.Warn(replica.ErrRewound.Error())
		r, err = l.recoverReplica(cfg)
	}
	if damage, ok := errors.AsType[*store.DamageError](err); ok && damage.Derived && !rebuild {
		return l.open(true)
	}
	if err != nil {
		return err
	}
	for member := range l.linked {
		r.Connected(member)
	}
	r.SetDiskFull(l.disk.room.Full())
	l.replica = r
	l.board.outOfRoom.Store(false)
	l.decoder.Store(r)
	l.board.reset(r)
	l.waiting.propose(r)
	l.startScrub(r)
	return nil
}

func (l *loop) recoverReplica(cfg replica.Config) (*replica.Replica, error) {
	// Recovery may take long without being stuck.
	l.board.stepping.end()
	if err := l.config.Application.Restore(bytes.NewReader(l.initial)); err != nil {
		return nil, fmt.Errorf("the application refuses its initial state: %w", err)
	}
	return replica.OpenWithBase(l.folder, l.base, cfg, time.Now())
}

// closeReplica releases the folder, whether it is open for writing or only for reading.
func (l *loop) closeReplica() error {
	if reader := l.disk.reader; reader != nil {
		l.disk.reader = nil
		return reader.Close()
	}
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
	// Files that vanish can show as any kind of failure. To open the folder again would
	// then make a new one, or take up another.
	if err := l.inPlace(); err != nil {
		return time.Time{}, err
	}
	rebuild, full := errors.Is(cause, replica.ErrRebuild), isNoSpace(cause)
	if !rebuild && !full && !errors.Is(cause, replica.ErrReopen) {
		return time.Time{}, cause
	}
	if err := l.closeReplica(); errors.Is(err, store.ErrSyncFailed) || errors.Is(err, vfs.ErrDisplaced) {
		return time.Time{}, err
	}
	l.waiting.fail(errReset)
	if full {
		return time.Now(), l.makeDo(cause)
	}
	if rebuild {
		l.logger.Warn("rebuilding the data folder's indexes", "cause", cause)
	}
	if err := l.open(rebuild); err != nil {
		return l.recover(err)
	}
	return time.Now(), nil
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
		l.board.damaged.Store(!sound)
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

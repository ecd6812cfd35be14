package node

import (
	"cmp"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/room"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// A disk that fills takes a member down in two steps, and back up by itself:
//
//   - Full, by room.Keeper's measure: it refuses clients' messages, and does all else.
//   - Out of room, once a write has failed and the reserve is spent: it has no replica,
//     and serves reads from one that is open only for reading.

const (
	// measureEvery is how often a busy member looks at its free space.
	measureEvery = 10 * time.Millisecond
	// inspectEvery is how often even an idle member checks that its folder is in place,
	// and how often one that is out of room tries to write.
	inspectEvery = time.Second
)

// disk is what the loop knows of the disk under its folder.
type disk struct {
	room *room.Keeper
	// reader is nil unless the member is out of room, and can read its folder as it is.
	reader *replica.Replica
	// measure, inspect and retry say when each is next due.
	measure, inspect, retry time.Time
	// advisedRetain is set if the way out that was last logged is to set retain.
	advisedRetain bool
}

// isNoSpace reports a write that failed for want of room, and lost nothing.
func isNoSpace(err error) bool {
	full := errors.Is(err, store.ErrNoSpace) || errors.Is(err, syscall.EDQUOT)
	return full && !errors.Is(err, store.ErrSyncFailed)
}

// opened returns the replica that holds the folder, for writing or not, or nil.
func (l *loop) opened() *replica.Replica {
	if l.replica != nil {
		return l.replica
	}
	return l.disk.reader
}

// inPlace fails if a start would not find the open folder.
func (l *loop) inPlace() error {
	if r := l.opened(); r != nil {
		return r.Store().InPlace()
	}
	return nil
}

// openAtStart opens the replica, or on a full disk at least a reader.
func (l *loop) openAtStart() error {
	l.board.diskSpare.Store(l.disk.room.Spare())
	cause := l.open(false)
	if !isNoSpace(cause) {
		return cause
	}
	if err := l.makeDo(cause); err != nil || l.opened() != nil {
		return err
	}
	return fmt.Errorf("%w: free some space on that disk", cause)
}

// watchDisk comes before each step. It tells the replica and the operator whether the disk is
// full, and fails if the folder is no longer in place.
func (l *loop) watchDisk(now time.Time) error {
	d := &l.disk
	if now.Before(d.measure) {
		return nil
	}
	d.measure = now.Add(measureEvery)
	d.room.Measure()
	l.board.diskSpare.Store(d.room.Spare())
	full := d.room.Full() || l.replica == nil
	if l.replica != nil {
		l.replica.SetDiskFull(full)
	}
	if now.Before(d.inspect) && full == (l.board.diskFull.Load() != nil) {
		return nil
	}
	d.inspect = now.Add(inspectEvery / 2) // sooner than the loop wakes
	// A folder that was mounted over has another disk's free space.
	if err := l.inPlace(); err != nil {
		return err
	}
	if full {
		l.announceFull()
		return nil
	}
	wasFull := l.board.diskFull.Swap(nil) != nil
	if wasFull {
		l.logger.Warn("the disk has room again")
	}
	err := d.room.Stock()
	if err != nil && !errors.Is(err, vfs.ErrDisplaced) {
		l.logger.Warn("cannot set room aside for a full disk", "error", err)
	}
	return nil
}

// announceFull puts the way out of a full disk in the status, and in the log if it is news.
func (l *loop) announceFull() {
	advice, byRetain := l.adviseOnRoom()
	reason := "the disk is full: " + advice
	before := l.board.diskFull.Swap(&reason)
	if before == nil || byRetain != l.disk.advisedRetain {
		l.disk.advisedRetain = byRetain
		l.logger.Error(reason + "; it refuses writes until then, and goes on by itself")
	}
}

// adviseOnRoom says how to make room, and whether setting retain is one way.
func (l *loop) adviseOnRoom() (advice string, byRetain bool) {
	const mib = 1 << 20
	lacks := l.disk.room.Lacks()
	if lacks == 0 {
		return "it reports free space but refuses writes, so look at its inodes (df -i) and at quotas", false
	}
	free := fmt.Sprintf("free %d MiB on it", (lacks+mib-1)/mib)
	retain := l.retainToFree(lacks)
	if retain == 0 {
		return free + " or enlarge it; pruning cannot free that much", false
	}
	return fmt.Sprintf("%s, or start the member with --retain %d or less", free, retain), true
}

// retainToFree returns a value of retain that frees that many bytes, or 0 if none does.
func (l *loop) retainToFree(bytes int64) uint64 {
	r := l.opened()
	if r == nil {
		return 0
	}
	// Pruning lags by up to a snapshot interval and a segment. Without room for those, the
	// disk would soon be full again, so that is the first choice.
	lag := int64(l.config.SnapshotInterval) + l.config.Store.SegmentSize
	for _, wanted := range []int64{bytes + 2*lag, bytes + lag, bytes} {
		keepFrom, err := r.Store().PruneToFree(wanted)
		if size := r.Log().Tree().Size(); err == nil && 0 < keepFrom && keepFrom < size {
			return size - keepFrom
		}
	}
	return 0
}

// makeDo follows a write that found no room, once the replica is closed. It opens the
// replica again on the reserve, or else for reading. If that shows entries that retain
// does not keep, it prunes them, and the next try to write may succeed.
func (l *loop) makeDo(cause error) error {
	d := &l.disk
	d.room.Measure()
	spent := d.room.Spend()
	if spent {
		cause = l.open(false)
		if !isNoSpace(cause) {
			return cause
		}
	}
	known := l.board.outOfRoom.Swap(true)
	if !known {
		l.logger.Error("the disk has no room left: the member only serves reads", "cause", cause)
	}
	d.retry = time.Now().Add(inspectEvery)
	l.openReader()
	if d.reader == nil || l.config.Retain == 0 {
		return nil
	}
	size := d.reader.Cosigned().Size
	keepFrom := size - min(size, l.config.Retain)
	if keepFrom == 0 || !d.reader.Store().CanPrune(keepFrom) {
		return nil
	}
	if err := l.closeReplica(); err != nil {
		return err
	}
	d.room.SpendAll()
	options := l.config.Store
	options.Cluster, options.Member = l.id.cluster.ID, l.config.Member
	err := store.PruneFull(l.folder, options, keepFrom)
	if err != nil && !isNoSpace(err) {
		return err
	}
	l.openReader()
	return nil
}

// openReader serves reads from a folder that cannot be written to.
//
// The replica is never stepped, so it signs and sends nothing. It has replayed every
// frame on the disk, as after a start, and so its horizon covers all that this member
// has signed. If its checkpoint falls short of that, readers are told that it is unsettled.
func (l *loop) openReader() {
	cfg := l.config
	cfg.Store.ReadOnly = true
	r, err := l.recoverReplica(cfg)
	if err != nil {
		l.logger.Warn("cannot serve reads until the disk has room", "error", err)
		return
	}
	l.disk.reader = r
	l.decoder.Store(r)
	l.board.reset(r)
	if l.host != nil {
		l.host.SetRoster(r.Roster())
	}
}

// retryDisk opens the replica of a member that is out of room, if a write would now fit.
func (l *loop) retryDisk() (again time.Time, err error) {
	d := &l.disk
	if time.Now().Before(d.retry) {
		return d.retry, nil
	}
	d.retry = time.Now().Add(inspectEvery)
	// Recovery alone may need no room, and would fail at the next frame.
	err = d.room.Probe()
	if isNoSpace(err) {
		return d.retry, nil
	}
	if err := cmp.Or(l.inPlace(), err); err != nil {
		return time.Time{}, err
	}
	if err := l.closeReplica(); err != nil {
		return time.Time{}, err
	}
	return time.Now(), l.open(false)
}

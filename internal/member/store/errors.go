package store

import (
	"errors"
	"fmt"
	"syscall"
)

var (
	// ErrNotHeld reports something that the store has not been given.
	ErrNotHeld = errors.New("not held")
	// ErrPruned reports something from before the start of the log.
	ErrPruned = errors.New("pruned")
	// ErrClosed reports a call after Close or Install.
	ErrClosed = errors.New("the store is closed")
	// ErrForeign reports a folder of another cluster, member or format version.
	ErrForeign = errors.New("wrong data folder")
	// ErrBadChunk reports a chunk that does not match its manifest.
	ErrBadChunk = errors.New("the chunk does not match the manifest")
	// ErrNoSpace matches a write that found the disk full. Nothing synced is
	// lost: close the store, and open it again until that succeeds.
	ErrNoSpace error = syscall.ENOSPC
	// ErrSyncFailed matches a failed sync, after which the kernel may have
	// dropped the data. Such an error never matches ErrNoSpace.
	ErrSyncFailed = errors.New("the disk failed to sync: check the device before starting again")
)

func syncFailed(err error) error {
	if err == nil {
		return nil
	}
	// The cause goes in as text, so that ENOSPC from a sync invites no retry.
	return fmt.Errorf("%s: %w", err.Error(), ErrSyncFailed)
}

// DamageError names stored bytes that are wrong or missing.
type DamageError struct {
	File   string
	Offset int64
	// Stream is not 0 if the damage costs frames: Count of them, from Position.
	// Mend repairs those.
	Stream   int
	Position uint64
	Count    uint64
	// Derived marks damage to an index or a snapshot, which Open repairs where
	// it can if Options.Rebuild is set.
	Derived bool
	Reason  string
}

func (e *DamageError) Error() string {
	text := fmt.Sprintf("%s is damaged at offset %d: %s", e.File, e.Offset, e.Reason)
	switch {
	case e.Count > 1:
		return fmt.Sprintf("%s (frames %d to %d of stream %d)", text, e.Position, e.Position+e.Count-1, e.Stream)
	case e.Stream != 0:
		return fmt.Sprintf("%s (frame %d of stream %d)", text, e.Position, e.Stream)
	}
	return text
}

// asDamage returns the damage that err names, or nil.
func asDamage(err error) *DamageError {
	d, _ := errors.AsType[*DamageError](err)
	return d
}

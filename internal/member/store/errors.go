package store

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

var (
	// ErrNotHeld reports something that the store has not been given.
	ErrNotHeld = diskerr.ErrNotHeld
	// ErrPruned reports something from before the start of the log.
	ErrPruned = diskerr.ErrPruned
	// ErrClosed reports a call after Close or Install.
	ErrClosed = diskerr.ErrClosed
	// ErrForeign reports a folder of another cluster, member or format version.
	ErrForeign = diskerr.ErrForeign
	// ErrBadChunk reports a chunk that does not match its manifest.
	ErrBadChunk = errors.New("the chunk does not match the manifest")
	// ErrNoSpace matches a write that found the disk full. Nothing synced is
	// lost: close the store, and open it again until that succeeds.
	ErrNoSpace error = syscall.ENOSPC
	// ErrSyncFailed matches a failed sync, after which the kernel may have
	// dropped the data. Such an error never matches ErrNoSpace.
	ErrSyncFailed = diskerr.ErrSyncFailed
)

// DamageError names stored bytes that are wrong or missing.
type DamageError = diskerr.DamageError

// malformed labels the result of decoding, unless it is nil.
func malformed(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("malformed encoding: %w", err)
}

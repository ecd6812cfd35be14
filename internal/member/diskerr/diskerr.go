// Package diskerr defines the errors that all code on a member's data folder
// shares. Package store gives them to its callers under its own names.
package diskerr

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"syscall"
)

var (
	// ErrNotHeld reports something that the store has not been given.
	ErrNotHeld = errors.New("not held")
	// ErrPruned reports something from before the start of the log.
	ErrPruned = errors.New("pruned")
	// ErrClosed reports a call on a store that was closed or has installed a snapshot.
	ErrClosed = errors.New("the store is closed")
	// ErrForeign reports a folder of another cluster, member or format version.
	ErrForeign = errors.New("wrong data folder")
	// ErrSyncFailed matches a failed sync, after which the kernel may have
	// dropped the data. Such an error never matches syscall.ENOSPC.
	ErrSyncFailed = errors.New("the disk failed to sync: check the device before starting again")
)

// SyncFailed makes the result of a sync match ErrSyncFailed, unless it is nil.
func SyncFailed(err error) error {
	if err == nil {
		return nil
	}
	// The cause goes in as text. Callers retry after ENOSPC, which is not safe
	// if it was a sync that reported it.
	return fmt.Errorf("%s: %w", err.Error(), ErrSyncFailed)
}

// DamageError names stored bytes that are wrong or missing.
type DamageError struct {
	File   string
	Offset int64
	// Stream is not 0 if the damage costs frames: Count of them, from Position.
	// The store's Mend repairs those.
	Stream   int
	Position uint64
	Count    uint64
	// Derived is set for damage to an index or a snapshot, which the store's Open
	// repairs where it can if it is told to rebuild.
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

// AsDamage returns the damage that err names, or nil.
func AsDamage(err error) *DamageError {
	d, _ := errors.AsType[*DamageError](err)
	return d
}

// ReasonMissing is the Reason of a file that does not exist.
const ReasonMissing = "the file is missing"

// ReadFailed turns the result of a read into a *DamageError if it says that the
// bytes are missing or unreadable. It returns any other result as it is.
func ReadFailed(name string, offset int64, err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return &DamageError{File: name, Offset: offset, Reason: ReasonMissing}
	case errors.Is(err, io.EOF):
		return &DamageError{File: name, Offset: offset, Reason: "the file is too short"}
	case errors.Is(err, syscall.EIO):
		return &DamageError{File: name, Offset: offset, Reason: "the disk cannot read it"}
	}
	return err
}

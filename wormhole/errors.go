package wormhole

import (
	"errors"
	"fmt"
)

// The failures that every backend reports alike.
var (
	// ErrUnavailable reports a wormhole that cannot be reached, or cannot work
	// just now. It may pass.
	ErrUnavailable = errors.New("the wormhole is unavailable")
	// ErrBusy reports a wormhole that another process holds. It passes when
	// that process ends.
	ErrBusy = errors.New("the wormhole is in use by another process")
	// ErrNotEnrolled reports that the key or the state that was enrolled is not
	// there: this is another TPM, or it was cleared, or the files are damaged.
	ErrNotEnrolled = errors.New("the enrolled wormhole is not there")
	// ErrDenied reports a wrong password, or a lack of permission.
	ErrDenied = errors.New("access to the wormhole was denied")
	// ErrClosed reports a call after Close.
	ErrClosed = errors.New("the wormhole is closed")
)

// Final reports whether repeating the call that returned err is futile until
// somebody changes something.
func Final(err error) bool {
	return errors.Is(err, ErrDiverged) || errors.Is(err, ErrNotEnrolled) || errors.Is(err, ErrDenied) || errors.Is(err, ErrClosed)
}

// String names the mark in a message.
func (m Mark) String() string {
	if m.Journal == (Digest{}) {
		return fmt.Sprintf("id %d", m.ID)
	}
	return fmt.Sprintf("journal value %x", m.Journal[:])
}

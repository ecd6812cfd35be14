package client

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"github.com/pawl-bft/pawl/internal/format/wire"
)

// Errors to test for with errors.Is.
var (
	// ErrOutcomeUnknown accompanies any error after which a message may yet be
	// ordered, or may have been.
	ErrOutcomeUnknown = errors.New("the outcome is unknown")
	// ErrTooLarge reports a message over MaxMessageSize. It was not sent.
	ErrTooLarge = errors.New("message too large")
	// ErrNotAllowed reports a key that lacks the right, by the word of the
	// cluster file or of f+1 members.
	ErrNotAllowed = errors.New("not allowed")
	// ErrOverloaded accompanies a timeout during which f+1 members had no room.
	ErrOverloaded = errors.New("the cluster is overloaded")
	// ErrDiskFull reports that f+1 members have no room to order a message, or the barrier
	// that a read needs.
	ErrDiskFull = errors.New("members' disks are full")
	// ErrSessionExpired reports a message so old that the members can no longer
	// tell whether they have ordered it. They will not order it again.
	ErrSessionExpired = errors.New("the session has expired")
	// ErrResultGone reports a command that was applied, and whose result is lost.
	ErrResultGone = errors.New("the command was applied, but its result is no longer held")
	// ErrResultTooLarge reports a command that was applied, and whose result
	// exceeds app.MaxResultSize.
	ErrResultTooLarge = errors.New("the command was applied, but its result is too large to return")
	// ErrNoEntry reports an index that the log has not reached.
	ErrNoEntry = errors.New("no such entry")
	// ErrClosed reports the use of a closed client or pipeline.
	ErrClosed = errors.New("closed")
)

// PrunedError reports entries that the members no longer keep.
type PrunedError struct {
	// First is the lowest index that a member says it keeps.
	First uint64
}

func (e *PrunedError) Error() string {
	return fmt.Sprintf("the entry was pruned; the first index kept is %d", e.First)
}

// TimeoutError reports a call that made no progress in time. It matches
// context.DeadlineExceeded.
type TimeoutError struct {
	// Unreachable lists the members that could not be reached or did not answer.
	Unreachable []int

	needed, members int
	details         []string
}

func (e *TimeoutError) Error() string {
	text := "timed out"
	if len(e.Unreachable) > 0 {
		text += fmt.Sprintf(": could not reach %s, and %d of %d are needed", listMembers(e.Unreachable), e.needed, e.members)
	}
	if len(e.details) > 0 {
		text += " (" + strings.Join(e.details, "; ") + ")"
	}
	return text
}

func (e *TimeoutError) Unwrap() error { return context.DeadlineExceeded }

func listMembers(numbers []int) string {
	words := make([]string, len(numbers))
	for i, n := range numbers {
		words[i] = strconv.Itoa(n)
	}
	if last := len(words) - 1; last > 0 {
		return "members " + strings.Join(words[:last], ", ") + " and " + words[last]
	}
	return "member " + words[0]
}

// unsentError ends a session before anything has left it.
type unsentError struct{ error }

func (e unsentError) Unwrap() error { return e.error }

func outcomeUnknown(err error) error {
	if _, unsent := errors.AsType[unsentError](err); unsent || errors.Is(err, ErrOutcomeUnknown) {
		return err
	}
	return fmt.Errorf("%w; %w", err, ErrOutcomeUnknown)
}

// errFalse marks an answer that no correct member gives.
var errFalse = errors.New("false answer")

func falseAnswer(err error) error { return fmt.Errorf("%w: %s", errFalse, printable(err.Error())) }

var errWrongAnswer = falseAnswer(errors.New("it answers another request"))

// refusalError is one member's word, so it does not match any exported error.
type refusalError struct{ *wire.Refusal }

func (r refusalError) Error() string { return printable(r.GetDetail()) }

// believed returns the error that the refusal stands for, if it is final.
func (r refusalError) believed() error {
	switch r.GetReason() {
	case wire.Refusal_NOT_ALLOWED:
		return fmt.Errorf("%w: the members do not list this key for that; use one that they do", ErrNotAllowed)
	case wire.Refusal_DISK_FULL:
		return fmt.Errorf("%w: `pawl status` says how to make room", ErrDiskFull)
	case wire.Refusal_SESSION_EXPIRED:
		return ErrSessionExpired
	case wire.Refusal_PRUNED:
		return &PrunedError{First: r.GetFirstIndex()}
	case wire.Refusal_RESULT_GONE:
		return ErrResultGone
	case wire.Refusal_RESULT_TOO_LARGE:
		return ErrResultTooLarge
	case wire.Refusal_INVALID:
		return fmt.Errorf("refused: %w", r)
	default:
		return nil
	}
}

// printable makes a member's words safe for a terminal or a log line.
func printable(s string) string {
	const most = 300
	var b strings.Builder
	for _, r := range s {
		switch {
		case b.Len() >= most:
			return b.String() + "..."
		case unicode.IsPrint(r):
			b.WriteRune(r)
		default:
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
	}
	return b.String()
}

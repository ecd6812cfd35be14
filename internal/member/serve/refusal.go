package serve

import (
	"errors"
	"strings"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

func refusalFor(err error) *wire.Refusal {
	return &wire.Refusal{Reason: reasonFor(err), Detail: validText(err.Error())}
}

func reasonFor(err error) wire.Refusal_Reason {
	switch {
	case errors.Is(err, ErrInvalid), errors.Is(err, wire.ErrTooLarge), errors.Is(err, atomicbcast.ErrMalformed):
		return wire.Refusal_INVALID
	case errors.Is(err, ErrNotAllowed):
		return wire.Refusal_NOT_ALLOWED
	case errors.Is(err, ErrOverloaded):
		return wire.Refusal_OVERLOADED
	case errors.Is(err, ErrDiskFull):
		return wire.Refusal_DISK_FULL
	case errors.Is(err, ErrOutOfTurn):
		return wire.Refusal_OUT_OF_TURN
	case errors.Is(err, ErrSessionExpired):
		return wire.Refusal_SESSION_EXPIRED
	case errors.Is(err, ErrPruned), errors.Is(err, ledger.ErrPruned):
		return wire.Refusal_PRUNED
	case errors.Is(err, ErrResultGone):
		return wire.Refusal_RESULT_GONE
	case errors.Is(err, ErrResultTooLarge):
		return wire.Refusal_RESULT_TOO_LARGE
	}
	return wire.Refusal_UNAVAILABLE
}

// validText makes s fit a protobuf string, which a file name in it might not.
func validText(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }

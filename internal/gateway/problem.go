package gateway

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"github.com/pawl-bft/pawl/client"
)

// cause is a kind of failure. Programs rely on its code and status.
type cause struct {
	code   string
	status int
}

var (
	badRequest       = cause{"bad_request", http.StatusBadRequest}
	badToken         = cause{"bad_token", http.StatusUnauthorized}
	crossSiteRequest = cause{"cross_site", http.StatusForbidden}
	foreignHost      = cause{"foreign_host", http.StatusForbidden}
	notAllowed       = cause{"not_allowed", http.StatusForbidden}
	noSuchRoute      = cause{"no_such_route", http.StatusNotFound}
	noSuchEntry      = cause{"no_such_entry", http.StatusNotFound}
	noSuchKey        = cause{"no_such_key", http.StatusNotFound}
	wrongMethod      = cause{"wrong_method", http.StatusMethodNotAllowed}
	stalled          = cause{"stalled", http.StatusRequestTimeout}
	mismatch         = cause{"mismatch", http.StatusConflict}
	pruned           = cause{"pruned", http.StatusGone}
	outcomeLost      = cause{"outcome_lost", http.StatusGone}
	resultLost       = cause{"result_lost", http.StatusGone}
	tooLarge         = cause{"too_large", http.StatusRequestEntityTooLarge}
	keyReused        = cause{"idempotency_key_reused", http.StatusUnprocessableEntity}
	stateFailed      = cause{"state_failed", http.StatusInternalServerError}
	clusterRefused   = cause{"cluster_refused", http.StatusBadGateway}
	busy             = cause{"busy", http.StatusServiceUnavailable}
	unavailable      = cause{"unavailable", http.StatusServiceUnavailable}
	stateFull        = cause{"state_full", http.StatusServiceUnavailable}
	outcomeUnknown   = cause{"outcome_unknown", http.StatusGatewayTimeout}
	storeFull        = cause{"store_full", http.StatusInsufficientStorage}
)

var errStopping = errors.New("the gateway is stopping")

// problem is a failure as the caller sees it.
type problem struct {
	Code string `json:"code"`
	// Message names the cause, and then the fix.
	Message    string  `json:"message"`
	FirstIndex *uint64 `json:"first_index,omitempty"`
	// Indexes are those of the messages that were ordered before the failure.
	Indexes []uint64 `json:"indexes,omitempty"`

	status int
}

func (p *problem) Error() string { return p.Message }

func (c cause) because(format string, args ...any) *problem {
	return &problem{Code: c.code, Message: fmt.Sprintf(format, args...), status: c.status}
}

// explain turns any error into a problem. The order matters: the client adds
// ErrOutcomeUnknown to other errors, and it must not be hidden behind them.
func explain(err error) *problem {
	if p, ok := errors.AsType[*problem](err); ok {
		return p
	}
	if gone, ok := errors.AsType[*client.PrunedError](err); ok {
		p := pruned.because("%v; read from there", gone)
		p.FirstIndex = &gone.First
		return p
	}
	switch {
	case errors.Is(err, client.ErrSessionExpired):
		return outcomeLost.because("the members can no longer tell whether they ordered this request, and will not order it now; look for it in the log before sending it under a new key")
	case errors.Is(err, client.ErrResultGone), errors.Is(err, client.ErrResultTooLarge):
		return resultLost.because("%v; read the key to see its state", err)
	case errors.Is(err, client.ErrOutcomeUnknown):
		return outcomeUnknown.because("%v; retry with the same Idempotency-Key, or if there was none read the log before sending it again, and allow for its being ordered later still", err)
	case errors.Is(err, client.ErrTooLarge):
		return tooLarge.because("%v", err)
	case errors.Is(err, client.ErrNotAllowed):
		return notAllowed.because("%v", err)
	case errors.Is(err, client.ErrNoEntry):
		return noSuchEntry.because("%v; ask for a lower index", err)
	case errors.Is(err, client.ErrDiskFull):
		return unavailable.because("%v", err)
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, context.Canceled), errors.Is(err, errStopping), errors.Is(err, client.ErrClosed):
		return unavailable.because("%v; see /v1/status, and try again", err)
	}
	return clusterRefused.because("%v; check that the members and the gateway run the same release", err)
}

type problemBody struct {
	Error *problem `json:"error"`
}

func (x *exchange) fail(p *problem) {
	switch p.status {
	case http.StatusUnauthorized:
		x.w.Header().Set("WWW-Authenticate", `Bearer realm="pawl"`)
	case http.StatusServiceUnavailable:
		x.w.Header().Set("Retry-After", "1")
	}
	x.sendJSON(p.status, problemBody{p})
}

// quote makes a caller's text safe, and short enough, to repeat in a message.
func quote(s string) string {
	const most = 64
	if len(s) > most {
		return strconv.QuoteToASCII(s[:most]) + "..."
	}
	return strconv.QuoteToASCII(s)
}

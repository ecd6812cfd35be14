package gateway

import (
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
)

// indexBits keeps an index exact in any JSON parser.
const indexBits = 53

// exchange is one request and its answer. It moves bodies in pieces, each under a
// deadline, so that a caller who stalls or trickles is dropped.
type exchange struct {
	w       http.ResponseWriter
	r       *http.Request
	control *http.ResponseController
	stall   time.Duration

	route route
	// variable is the part of the path that the route leaves open.
	variable string
	query    url.Values
}

// parseQuery refuses what it does not know, as a misspelt "from" would otherwise
// read from the start.
func (x *exchange) parseQuery() (err error) {
	if x.query, err = url.ParseQuery(x.r.URL.RawQuery); err != nil {
		return badRequest.because("the query is malformed; percent-encode every byte of a value but letters and digits")
	}
	for name, values := range x.query {
		switch {
		case len(x.route.query) == 0:
			return badRequest.because("this route takes no parameters; remove %s", quote(name))
		case !slices.Contains(x.route.query, name):
			return badRequest.because("there is no parameter %s; this route takes %s", quote(name), strings.Join(x.route.query, " and "))
		case len(values) > 1:
			return badRequest.because("the parameter %s is repeated; give it once", name)
		}
	}
	return nil
}

func (x *exchange) number(name string, otherwise uint64) (uint64, error) {
	if !x.query.Has(name) {
		return otherwise, nil
	}
	return parseNumber(name, x.query.Get(name))
}

func parseNumber(name, text string) (uint64, error) {
	n, err := strconv.ParseUint(text, 10, indexBits)
	if err != nil {
		return 0, badRequest.because("%s is %s; give a whole number from 0 to 2^%d-1", name, quote(text), indexBits)
	}
	return n, nil
}

// bodySize returns the most that the body can hold.
func (x *exchange) bodySize() (int64, error) {
	switch size := x.r.ContentLength; {
	case size != 0 && x.route.body == 0:
		return 0, badRequest.because("this route takes no body; send none")
	case size > x.route.body:
		return 0, x.oversized()
	case size < 0:
		return x.route.body, nil
	default:
		return size, nil
	}
}

func (x *exchange) oversized() error {
	return tooLarge.because("the body is over %d bytes (%d MiB); split it, or submit its hash", x.route.body, x.route.body>>20)
}

func (x *exchange) readBody() ([]byte, error) {
	source := http.MaxBytesReader(x.w, x.r.Body, x.route.body)
	body, err := io.ReadAll(&pacedReader{source: source, x: x})
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return nil, x.oversized()
	} else if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, stalled.because("the body came slower than %d KiB in %v, and nothing was ordered; send it again", piece>>10, x.stall)
	} else if err != nil {
		return nil, badRequest.because("the body is cut short or wrongly framed, and nothing was ordered; send it again")
	}
	// Left in place, the deadline would cancel the request while the cluster works.
	return body, x.control.SetReadDeadline(time.Time{})
}

// discardBody lets a refusal arrive. Many clients send all before they read, and
// would see only a reset. The read deadline in force bounds the wait.
func (x *exchange) discardBody() {
	if x.r.Header.Get("Expect") == "" && x.r.ContentLength <= maxDiscard {
		_, _ = io.CopyN(io.Discard, x.r.Body, maxDiscard)
	}
}

// pacedReader renews the connection's deadline for each piece.
type pacedReader struct {
	source io.Reader
	x      *exchange
	// due is what is left of the present piece.
	due int
}

func (p *pacedReader) Read(b []byte) (int, error) {
	if p.due <= 0 {
		p.due = piece
		// The first read may write "100 Continue".
		deadline := time.Now().Add(p.x.stall)
		if err := errors.Join(p.x.control.SetReadDeadline(deadline), p.x.control.SetWriteDeadline(deadline)); err != nil {
			return 0, err
		}
	}
	n, err := p.source.Read(b)
	p.due -= n
	return n, err
}

func (x *exchange) renewWrite() error { return x.control.SetWriteDeadline(time.Now().Add(x.stall)) }

// Write sends part of the answer's body.
func (x *exchange) Write(b []byte) (written int, err error) {
	for part := range slices.Chunk(b, piece) {
		if err := x.renewWrite(); err != nil {
			return written, err
		}
		n, err := x.w.Write(part)
		if written += n; err != nil {
			return written, err
		}
	}
	return written, nil
}

// send gives the whole answer. It can fail only if the caller is gone, and then
// there is nobody to tell.
func (x *exchange) send(status int, contentType string, body []byte) {
	if contentType != "" {
		x.w.Header().Set("Content-Type", contentType)
		x.w.Header().Set("Content-Length", strconv.Itoa(len(body)))
	}
	_ = x.renewWrite()
	x.w.WriteHeader(status)
	_, _ = x.Write(body)
}

func (x *exchange) sendJSON(status int, answer any) {
	body, _ := json.Marshal(answer) // the answers' types hold nothing that JSON cannot
	x.send(status, "application/json", append(body, '\n'))
}

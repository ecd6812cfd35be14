package gateway

import (
	"time"

	"github.com/pawl-bft/pawl/internal/format/limit"
)

// The defaults of Options.
const (
	// DefaultAddress is among the ports that `pawl init` sets aside and leaves unused.
	DefaultAddress     = "127.0.0.1:7490"
	DefaultKeyLifetime = 24 * time.Hour
	DefaultStateSize   = 256 << 20
)

const (
	// maxHeader bounds a request's line and header, and so a key given in a URL.
	maxHeader = 16 << 10
	// maxJSON leaves room for a few of the largest messages in base64.
	maxJSON = 4 << 20
	// maxDiscard bounds how much of a refused body is read.
	maxDiscard = 4 * maxJSON
	// maxMessages bounds a bulk submit.
	maxMessages = limit.BatchMessages
	// maxBatches is more than the messages of the largest body can need.
	maxBatches = 16
	// maxIdempotencyKey is ample for a UUID with a prefix.
	maxIdempotencyKey = 255

	defaultPageEntries = 100
	maxPageEntries     = 10_000
	// pageBytes ends a page: the entry that reaches it is the last.
	pageBytes = 1 << 20

	// reservedFiles are kept from callers, for the state file and for dialling members.
	reservedFiles = 128
	// leastWeight is the room that any request takes, which bounds their number.
	leastWeight = 256 << 10
	// piece is how much of a body must pass within limits.stall.
	piece = 64 << 10
	// lastWords is the time to answer the requests that a stop cuts short.
	lastWords = 2 * time.Second
)

// limits holds the bounds that would take too long to reach in a test.
type limits struct {
	connections int
	// followers keeps the client within the streams that a member allows it.
	followers int64
	// room is shared by the requests in flight. Each takes the size of its body or
	// of its largest answer, and waits up to queue for it.
	room  int64
	queue time.Duration
	// stall is the time for a header, or for one piece of a body in either direction.
	stall time.Duration
	// idle closes a connection between requests.
	idle time.Duration
	// keepAlive is shorter than the idle timeouts of common proxies.
	keepAlive time.Duration
	// grace is how long requests may go on after a stop.
	grace time.Duration
}

var defaultLimits = limits{
	connections: 1024,
	followers:   64,
	room:        64 << 20,
	queue:       5 * time.Second,
	stall:       10 * time.Second,
	idle:        time.Minute,
	keepAlive:   15 * time.Second,
	grace:       5 * time.Second,
}

package p2p

import (
	"time"

	"github.com/pawl-bft/pawl/internal/format/limit"
)

// What a member lets others make it hold. Each role has its own allowance, so
// that no crowd of one kind keeps out another.
const (
	// MaxClients bounds the connections of keys that the cluster file lists. One
	// key may hold them all.
	MaxClients = 2048
	// maxStrangers bounds the connections of other keys, which are let in only
	// to be told why they are refused.
	maxStrangers = 64
	// maxMemberConnections bounds one member's connections. It needs one, and
	// leaves dead ones behind when it restarts.
	maxMemberConnections = 8
	// maxHandshakes bounds the connections that have not yet proved a key.
	maxHandshakes = 1024
	// maxQUIC bounds QUIC connections, with their handshakes.
	maxQUIC = MaxClients + maxHandshakes

	// MaxClientStreams bounds the streams on one client's connection.
	MaxClientStreams   = 256
	maxMemberStreams   = 8
	maxStrangerStreams = 4

	// smallWindow is the least receive window that yamux allows.
	smallWindow = 256 << 10
	// clientWindow lets a whole batch be on its way. Only the first few
	// connections start with it, and the rest grow into it if memory allows.
	clientWindow    = 1<<20 + smallWindow
	maxClientWindow = 4 << 20
	fewClients      = 16
	// clientWindows bounds the sum of all clients' receive windows. A window
	// costs memory only while its stream is not read.
	clientWindows = 1 << 30
	// widenedWindows is the sum beyond which no window grows.
	widenedWindows = clientWindows / 8
	// memberWindow lets a whole frame be on its way.
	memberWindow    = MaxBody
	maxMemberWindow = 2 * limit.FrameSize

	handshakeTimeout = 10 * time.Second
)

// What one link carries and queues.
const (
	// MaxHeader and MaxBody bound the parts of an envelope between members.
	MaxHeader = 1 << 20
	MaxBody   = limit.FrameSize + 64<<10

	maxQueuedBytes = 4 * limit.FrameSize
	// queueOverhead is charged for each envelope, so that tiny ones are bounded
	// in memory too.
	queueOverhead = 64
	maxQueuedLazy = 64
	// bufferSize is the largest yamux frame. Smaller writes are far slower.
	bufferSize = 64 << 10
)

// How soon a link is found dead and replaced. TCP retransmits a lost segment 1.4
// and then 3 s after sending it, so a partition too short to end the link stalls
// it for at most 1.6 s more. After a longer one, the next dial is at most
// maxRedial away.
const (
	pingInterval = 500 * time.Millisecond
	maxSilence   = 3 * time.Second
	minRedial    = 100 * time.Millisecond
	maxRedial    = 500 * time.Millisecond
	dialTimeout  = 5 * time.Second
	// settleTime is how long a new link is kept in preference to another, which
	// happens when both ends dial at once.
	settleTime = time.Second
)

package serve

import (
	"time"

	"github.com/pawl-bft/pawl/internal/format/limit"
)

// These limits are one member's own. Clients need not know them.
const (
	// admittedBytes bounds the batches that wait to be ordered. It is more than
	// a stream's window, so that a slow TPM still finds full frames waiting.
	admittedBytes = limit.WindowWeight + limit.FrameSize
	// arrivingBytes bounds the batches that are still on the wire. It is a budget
	// of its own, so that slow senders cannot hold the one above. A key may take
	// a third.
	arrivingBytes = 24 << 20
	// outgoingBytes bounds the pages and receipts that wait for their readers. A
	// key may take half.
	outgoingBytes = 32 << 20
	// maxHeldBack bounds the streams of batches that wait for either of the first
	// two budgets. Each may have filled its receive window, which no budget covers.
	maxHeldBack = 256
	// smallBatch is read without a reservation, as maxStreams bounds the total.
	smallBatch = 4 << 10
	// diskReaders bounds the requests that read the log at one time.
	diskReaders = 4

	maxStreams           = 4096
	maxStreamsPerKey     = 3072
	maxStreamsConnection = 256

	// Each step of stepBytes must cross the wire within the step timeout, which
	// drops stalled and dripping connections alike.
	stepBytes = 64 << 10

	stepTimeout      = 3 * time.Second
	idleTimeout      = 2 * time.Minute
	admissionTimeout = 10 * time.Second
)

// timeouts are fields so that tests need not wait them out.
type timeouts struct {
	step time.Duration
	// idle closes a stream of batches that has gone quiet.
	idle time.Duration
	// admission turns back-pressure into a refusal.
	admission time.Duration
}

func defaultTimeouts() timeouts {
	return timeouts{step: stepTimeout, idle: idleTimeout, admission: admissionTimeout}
}

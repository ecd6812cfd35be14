package replica

import (
	"iter"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/signing"
	"github.com/pawl-bft/pawl/internal/member/step"
)

// Effects is what one step wants done. The disk, the wormhole and the jobs each
// get one task at a time, and may all work at once.
type Effects struct {
	// Out holds the events for the operator, and when to call Step again.
	step.Out

	// Send and Serve may be lost. Keep their order on each link if possible.
	Send  []Outgoing
	Serve []Answer
	// Links, if not nil, replaces the members to keep links with. It may list
	// this member too.
	Links []roster.Member

	// Sync asks for Store().Sync, and then Synced.
	Sync bool
	// Drafted hints that Sign will follow the next sync.
	Drafted bool
	// Sign asks for the wormhole's Sign, and then Certified.
	Sign *signing.Request
	// Mark asks for the wormhole's Mark, and then Marked.
	Mark bool
	// Job is slow work on the disk. Run it, and then call JobDone.
	Job func() error

	// Read lists the frames delivered, and Decisions what has been applied.
	// Neither is durable yet. A client learns its index only with a checkpoint.
	Read      []atomicbcast.Frame
	Decisions []*atomicbcast.Decision
	// Cosigned, if not nil, is a newer checkpoint that f+1 members have signed.
	Cosigned *ledger.Cosigned
	// Agreed lists named agreements whose decision is durable.
	Agreed []Agreement
	// Barrier, if not 0, is the highest ticket whose barrier has been ordered.
	Barrier uint64
	// Reset reports that all batches and proposals not yet in a frame are lost,
	// as in a crash.
	Reset bool
}

// Outgoing is a message for one member.
type Outgoing struct {
	To       int
	Envelope wire.Envelope
}

// Answer is a run of messages that is read from disk as it is sent, on any
// goroutine.
type Answer struct {
	To        int
	Envelopes iter.Seq[wire.Envelope]
}

// Agreement is the outcome of a named agreement.
type Agreement struct {
	Topic    atomicbcast.Topic
	Decision string
}

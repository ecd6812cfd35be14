package replica

import (
	"fmt"
	"iter"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/wormhole"
)

// Effects is what one step wants done. The disk, the wormhole and the jobs each
// get one task at a time, and may all work at once.
type Effects struct {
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
	Sign *Signing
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
	// Reset reports that all batches and proposals not yet in a frame are lost,
	// as in a crash.
	Reset bool
	// Events is for the operator.
	Events []Event

	// Again is when to call Step even if nothing happens.
	Again time.Time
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

// Signing holds the arguments of wormhole.Wormhole.Sign.
type Signing struct {
	After  wormhole.Mark
	Digest wormhole.Digest
}

// Agreement is the outcome of a named agreement.
type Agreement struct {
	Topic    atomicbcast.Topic
	Decision string
}

// Level says how much an event matters.
type Level int

// An Alarm needs an operator. A Warning is being dealt with.
const (
	Info Level = iota
	Warning
	Alarm
)

// Event is something that an operator may want to know.
type Event struct {
	Level Level
	Text  string
}

func (r *Replica) note(level Level, format string, args ...any) {
	r.out.Events = append(r.out.Events, Event{Level: level, Text: fmt.Sprintf(format, args...)})
}

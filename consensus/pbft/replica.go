package pbft

import (
	"errors"
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/app"
	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
	"github.com/pawl-bft/pawl/machine"
)

// Replica is one server. It is a machine.Machine that has no outputs: results go
// to the clients.
type Replica struct {
	cfg     Config
	service service
	peers   []peer

	view uint64
	// changing is set from leaving a view until the next one starts.
	changing bool
	newView  wire.NewView
	// carried is the paper's set O: what this view must order where.
	carried map[uint64]wire.Digest
	// timer ends the view. failures counts views since the last one that worked.
	timer    time.Time
	failures int

	// log has the slots between the water marks, and stable is the lower mark.
	log    map[uint64]*slot
	stable wire.Stable
	// ahead is the latest proven checkpoint that this replica had not reached.
	ahead              wire.Stable
	assigned, executed uint64
	waiting            []waiting
	states             map[uint64]*state
	transfer           *transfer

	tick           time.Time
	executedAtTick uint64
	sends          []machine.Send
	err            error
}

// peer is what a replica keeps about each replica, itself included.
type peer struct {
	// change is its latest view change.
	change wire.ViewChange
	status wire.Status
	// helped limits it to one retransmission for each tick.
	helped bool
	// serving is the state that it is fetching, kept even if a later one is stable.
	serving *state
}

// Status is where a replica stands.
type Status struct {
	View     uint64
	Changing bool
	// Executed and Stable are the sequence numbers of the latest executed batch and
	// of the latest stable checkpoint.
	Executed, Stable uint64
	// Slots and States count the sequence numbers in the log and the checkpoints
	// kept. They never exceed twice the interval, and 3.
	Slots, States int
}

// NewReplica returns a replica of application, which must be in the same state at
// all of them.
func NewReplica(cfg Config, application app.Application) (*Replica, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	if !cfg.isReplica(cfg.Self) {
		return nil, fmt.Errorf("party %d is no replica: give 1 to %d", cfg.Self, cfg.Replicas)
	}
	if application == nil {
		return nil, errors.New("nothing to replicate: give an application")
	}
	return &Replica{
		cfg: cfg, service: service{application: application, replies: make([]wire.Reply, len(cfg.Clients))},
		peers: make([]peer, cfg.Replicas), log: map[uint64]*slot{}, states: map[uint64]*state{},
	}, nil
}

// Status reports where the replica stands.
func (r *Replica) Status() Status {
	return Status{
		View: r.view, Changing: r.changing, Executed: r.executed, Stable: r.stable.Sequence,
		Slots: len(r.log), States: len(r.states),
	}
}

// Receive implements machine.Machine.
func (r *Replica) Receive(from int, message []byte) error {
	m, err := wire.Decode(message)
	if err != nil {
		return err
	}
	if request, ok := m.(wire.Request); ok {
		return r.onRequest(from, request)
	}
	if !r.cfg.isReplica(from) || from == r.cfg.Self {
		return fmt.Errorf("a %T from party %d, which is no other replica", m, from)
	}
	switch m := m.(type) {
	case wire.PrePrepare:
		return r.onPrePrepare(from, m)
	case wire.Prepare:
		return r.onPrepare(from, m)
	case wire.Commit:
		r.onCommit(from, m)
	case wire.Checkpoint:
		return r.onCheckpoint(from, m)
	case wire.Stable:
		return r.onStable(m)
	case wire.ViewChange:
		return r.onViewChange(from, m)
	case wire.NewView:
		return r.onNewView(m)
	case wire.Status:
		r.onStatus(from, m)
	case wire.Decided:
		r.onDecided(from, m)
	case wire.Fetch:
		r.onFetch(from, m)
	case wire.Manifest:
		return r.onManifest(from, m)
	case wire.Chunk:
		r.onChunk(from, m)
	default:
		return fmt.Errorf("a %T, which is not for a replica", m)
	}
	return nil
}

// Step implements machine.Machine. It fails if the application cannot write or
// restore a snapshot, or proves not to be deterministic.
func (r *Replica) Step(now time.Time) (machine.Effects[Result], error) {
	for r.err == nil && (r.execute() || r.propose()) {
	}
	if !now.Before(r.tick) {
		r.tick = now.Add(r.cfg.Timeout / ticksPerTimeout)
		r.onTick()
	}
	r.watch(now)
	e := machine.Effects[Result]{Sends: r.sends, Wake: r.tick}
	r.sends = nil
	if !r.timer.IsZero() && r.timer.Before(e.Wake) {
		e.Wake = r.timer
	}
	return e, r.err
}

func (r *Replica) send(to int, m wire.Message) {
	r.sends = append(r.sends, machine.Send{To: to, Message: wire.Encode(m)})
}

func (r *Replica) multicast(m wire.Message) {
	encoded := wire.Encode(m)
	for to := 1; to <= r.cfg.Replicas; to++ {
		if to != r.cfg.Self {
			r.sends = append(r.sends, machine.Send{To: to, Message: encoded})
		}
	}
}

func (r *Replica) leads() bool { return r.cfg.primary(r.view) == r.cfg.Self }

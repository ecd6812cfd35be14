// Package express orders batches without the wormholes, while all members are well.
//
// A wormhole is needed only to go on without somebody. While all n members answer,
// unanimity rules out two stories, because a correct member signs only one. So a
// healthy cluster opens a run, in which a leader's blocks are ordered with node keys
// alone. The moment that anybody is late, the members close the run, and one instance
// of the paper's protocol decides where it ends. docs/protocol.md has the argument.
//
//	Off    Waiting -> Ready -> Open -> Closed -> Ending -> Waiting
//	                    \-------------^    (a member that has started since it said ready)
//
// A block goes through four steps, each of which waits for the one before:
//
//	it is synced -> all sign have -> that proof is synced -> all say lock -> it is delivered
//
// Safety rests on two facts. All correct members sign every proof, so all proofs lie on
// one chain, whose blocks are on every correct disk. And a delivered block is locked by
// every correct member, so it is at or below the proof in any correct member's closing.
//
// A Machine is deterministic: it has no goroutine, clock, socket or file.
package express

import (
	"cmp"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/member/express/chain"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/rbcast"
)

// State is a member's part in express ordering.
type State int

const (
	// Off is in an epoch without express ordering.
	Off State = iota
	// Waiting is between runs. It backs off, or is not well.
	Waiting
	// Ready has asked for a run, and waits for the others to ask.
	Ready
	// Open takes part in a run.
	Open
	// Closed has left the run, and waits for an instance or a restart to end it.
	Closed
	// Ending knows where the run ends, and delivers the blocks up to there.
	Ending
)

func (s State) String() string {
	return [...]string{"off", "waiting", "ready", "open", "closed", "ending"}[s]
}

// Config describes the member.
type Config struct {
	Member int
	// Sign signs with the node key.
	Sign   func(statement []byte) []byte
	Verify roster.Verify
	// Coin flips an unpredictable coin.
	Coin func() bool
	// Timeout is the muteness detector's base.
	Timeout time.Duration
	Tuning
}

// Tuning is for tests. A zero field stands for its default.
type Tuning struct {
	// Depth (8, which is also the most) is how many blocks may be under way. It must be
	// the same on all members.
	Depth uint64
	// Backoff (4 timeouts) is the shortest wait between two runs.
	Backoff time.Duration
	// AttestEvery (an hour) is how often a member has its highest proof certified, and
	// Attestations (512) how often in one run. Those frames stay unordered until it ends.
	AttestEvery  time.Duration
	Attestations int
	// Waste (32 MiB) bounds how much more a run may store than twice what it orders.
	Waste int
}

// Epoch describes the members, and the streams that a new core reads.
type Epoch struct {
	Number uint64
	Roster *roster.Roster
	Group  rbcast.Group
	// On is set if runs may open, and Seated if this member has a stream.
	On, Seated bool
}

// View is what the machine needs to know of the member at one step.
type View struct {
	// Hindrance is why the member cannot be in a run just now, or None.
	Hindrance Reason
	// Fit is set if it is caught up, and sees nothing that would soon end a run.
	Fit bool
	// Halted is set while it has latched a restart.
	Halted bool
	// Linked lists the members that it is linked to.
	Linked []int

	Source Source
}

// Source is where the machine gets batches and stored blocks.
type Source interface {
	// Lend is atomicbcast.Machine.Lend.
	Lend(now time.Time) (batches []*atomicbcast.Batch, oldest time.Time)
	// Block returns the block that is stored under a number, or nil.
	Block(number uint64) *chain.Block
}

// Effects is what one step wants done, in the order of the fields.
type Effects struct {
	step.Out
	// Err stops the member.
	Err error
	// Store holds blocks for the disk. Push holds those that go to all peers too.
	Store, Push []*chain.Block
	// Pass holds batches for the leader.
	Pass []*atomicbcast.Batch
	// Ack goes to all peers.
	Ack *chain.Ack
	// Pull asks a peer for blocks.
	Pull *Pull
	// Announce asks for a new report to all peers.
	Announce bool
}

// Machine is one member's part in express ordering. It implements atomicbcast.Detour,
// and is not safe for concurrent use.
type Machine struct {
	cfg   Config
	epoch Epoch
	// self is the own place in the roster.
	self int

	history *History
	remarks remarks
	memo    memo
	// run is nil between runs.
	run *run

	// nonce is that of the last ready that was made since the member started.
	nonce uint64
	// asks is set if a ready is to be made.
	asks    bool
	backoff backoff
	// greeted holds the run that each peer has last sent an ack for.
	greeted map[int]chain.Name
	// signing is how long the own wormhole takes.
	signing time.Duration
	// lastClosed is why this member left the last run that it was in.
	lastClosed Reason
	// stirred is set if the core has told the machine something since its last step.
	stirred bool
}

// New returns the machine of a member that has just started. stored is its last memo,
// or nil. Call Begin before anything else.
func New(cfg Config, history *History, stored []byte) (*Machine, error) {
	cfg.Depth = min(cmp.Or(cfg.Depth, chain.MaxDepth), chain.MaxDepth)
	cfg.Backoff = cmp.Or(cfg.Backoff, 4*cfg.Timeout)
	cfg.AttestEvery, cfg.Attestations = cmp.Or(cfg.AttestEvery, time.Hour), cmp.Or(cfg.Attestations, 512)
	cfg.Waste = cmp.Or(cfg.Waste, 32<<20)
	m := &Machine{cfg: cfg, history: history, backoff: backoff{least: cfg.Backoff}, greeted: map[int]chain.Name{}}
	return m, m.memo.load(stored)
}

// Begin follows the start of a new core, which reads all frames beyond the last cut again.
func (m *Machine) Begin(e Epoch) {
	m.epoch, m.self, m.stirred = e, placeOf(e.Roster, m.cfg.Member), false
	m.history.enter(e.Number)
	m.remarks = newRemarks(e, m.history.term())
	if m.history.open != nil && m.run == nil {
		m.join()
	}
}

// State returns the member's state.
func (m *Machine) State() State {
	switch r := m.run; {
	case !m.epoch.On:
		return Off
	case r == nil && m.saidReady():
		return Ready
	case r == nil:
		return Waiting
	case r.end != nil:
		return Ending
	case r.closed != None:
		return Closed
	}
	return Open
}

// Step moves the run on. Call it before each step of the core, and again while Due.
func (m *Machine) Step(now time.Time, v View) (e Effects) {
	m.stirred = false
	if m.run == nil {
		m.stepBetween(now, v, &e)
		return e
	}
	if r := m.run; r.joined && r.began.IsZero() {
		r.began, r.attestedAt = now, now
		e.Note(step.Info, "an express run has opened, led by member %d", r.leader)
	}
	if m.State() == Open {
		m.stepOpen(now, v, &e)
	}
	if m.State() != Open {
		m.stepClosed(now, v, &e)
	}
	return e
}

// Due reports that the core's last step has given the machine something to do.
func (m *Machine) Due() bool { return m.stirred }

// Signed reports how long the own wormhole took over a signature.
func (m *Machine) Signed(took time.Duration) { m.signing = (cmp.Or(m.signing, took)*3 + took) / 4 }

// Lost reports the end of the link to a member. What was on its way is lost, and nothing
// in a run is sent twice.
func (m *Machine) Lost(member int) {
	delete(m.greeted, member)
	if m.run != nil && member != m.cfg.Member && placeOf(m.epoch.Roster, member) >= 0 {
		m.run.close(LinkLost)
	}
}

// Status is a member's account of its express ordering.
type Status struct {
	State State
	// Leader leads the run, which opened after that instance. Both are 0 between runs.
	Leader int
	After  uint64
	// Closed is why this member left the last run that it was in since it started.
	Closed Reason
	// Runs and Blocks count those of the whole log.
	Runs, Blocks uint64
}

// Status describes the member.
func (m *Machine) Status() Status {
	s := Status{State: m.State(), Closed: m.lastClosed, Runs: m.history.runs, Blocks: m.history.head.Number}
	if m.run != nil {
		s.Leader, s.After = m.run.leader, m.run.name.After
	}
	return s
}

// placeOf returns a member's place in a roster, or -1.
func placeOf(members *roster.Roster, number int) int {
	for i, m := range members.Members {
		if m.Number == number {
			return i
		}
	}
	return -1
}

// Package restart gets members without a journal ordering again after their
// wormholes' counters have jumped, as they do in a power cut.
//
// One such member asks for a new stream through the log: that is Rejoin. When more
// than f must, nothing can be ordered, and the members end the epoch outside the log
// by all signing one restart record: that is Machine. docs/restart.md has the
// protocol and its argument, and search_test.go tries every interleaving of it.
//
//	Running -> Waiting -> Proposing -> Latched -> Signed -> (the next epoch)
//	   ^                                |  ^
//	   \-------------(release)----------+  |
//	   \-------------(release)------- Reviewing
//
// Safety rests on one rule: a member that has signed decides nothing more in the
// epoch, and never takes its signature back. The latch exists for progress. It lets
// the correct members make sure that they agree before any of them signs.
package restart

import (
	"bytes"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/wormhole"
)

// State is a member's part in the restart of its epoch.
type State int

const (
	// Running sees no need for a restart.
	Running State = iota
	// Waiting sees a blackout, and takes no more batches. It is not ready to
	// propose, doubts its folder, or is waived and has no say.
	Waiting
	// Proposing tells the others which restart it would sign.
	Proposing
	// Latched has stored a restart and decides nothing beyond it. It will sign once
	// all others have latched the same.
	Latched
	// Reviewing holds a latch from before the current waiver. It signs nothing until
	// it knows whether anybody else has.
	Reviewing
	// Signed has signed its latch, and waits for the other signatures.
	Signed
)

func (s State) String() string {
	return [...]string{"running", "waiting", "proposing", "latched", "reviewing", "signed"}[s]
}

// Config describes the member.
type Config struct {
	Member int
	// Sign signs with the node key.
	Sign   func(statement []byte) []byte
	Verify roster.Verify
}

// Stored is the part of the machine that must survive a crash. Either field may
// belong to another epoch, and then counts for nothing.
type Stored struct {
	// Waiver is the admins' latest.
	Waiver *roster.Change
	// Latch holds the waiver that it was made under, and the own signature once
	// there is one.
	Latch *roster.SignedRestart
}

// View is what the machine needs to know of the member at one moment.
type View struct {
	Roster *roster.Roster
	Epoch  uint64
	// Decided is the last decided instance.
	Decided uint64
	// Proven is the size of the largest checkpoint that f+1 members are known to
	// have signed. It may lie beyond the own log.
	Proven uint64

	// Head is the counter value at the end of the own stream, and Counter where the
	// wormhole stands. Gap is set if the member needs a new stream from there.
	Head, Counter uint64
	Gap           bool
	// AtRest is set if the member has a seat, knows where its wormhole stands, has
	// no draft under way, and has synced all its decisions.
	AtRest bool
	// Quiet is set if it has no vote left to cast, now or on a timer.
	Quiet bool
	// Doubted is set unless its data folder is known to fit its wormhole.
	Doubted bool

	Log Log
}

// Log answers the questions that cost something, and arise only in a blackout.
type Log interface {
	// Checkpoint describes the log after the last decided instance.
	Checkpoint() ledger.Checkpoint
	// Signers returns the roster that signs that checkpoint, under which the last
	// instance was decided.
	Signers() *roster.Roster
	// Holdings returns a hash of how many frames of each stream are stored.
	Holdings() []byte
	// MayStartAlone reports whether a member can get that new stream without the admins.
	MayStartAlone(member int, origin wormhole.Mark) bool
}

// Effects is what one input wants done.
type Effects struct {
	step.Out
	// Save asks for Stored to be made durable, before any report is sent.
	Save bool
	// Announce asks for a new report to all peers.
	Announce bool
	// Signed reports that the member has just signed.
	Signed bool
	// Complete is a restart with all its signatures.
	Complete *roster.SignedRestart
}

// Machine is one member's part in restarts. It is deterministic, and not safe for
// concurrent use.
type Machine struct {
	cfg    Config
	stored Stored
	// peers holds the latest report of each linked member.
	peers map[int]peer
	// offered is what the own reports say, beside the gap and the waiver.
	offered offer
	// without is a restart that a peer has signed while this member was waived.
	without *signedWithout
}

// offer is the restart that a member would sign, or nil, with a hash of the frames
// that the member holds.
type offer struct {
	restart  *roster.Restart
	holdings []byte
}

// New returns the machine of a member that has just started.
func New(cfg Config, stored Stored) *Machine {
	return &Machine{cfg: cfg, stored: stored, peers: map[int]peer{}}
}

// Stored returns what Effects.Save is to save.
func (m *Machine) Stored() Stored { return m.stored }

// State returns the member's state.
func (m *Machine) State(v View) State {
	latch, waiver := m.latch(v), m.Waiver(v)
	switch {
	case latch != nil && len(latch.Signatures) > 0:
		return Signed
	case latch != nil && sameWaiver(latch.Waiver, waiver):
		return Latched
	case latch != nil:
		return Reviewing
	case !m.inBlackout(v):
		return Running
	case !v.AtRest || waives(waiver, m.cfg.Member) || (v.Doubted && m.excuse(v) == nil):
		return Waiting
	case waiver == nil && !v.Quiet:
		// A vote that is still to come could complete a quorum for the next instance,
		// which would strand those who have latched until the admins step in. Under a
		// waiver they can free themselves, and a waived liar could keep this member
		// voting for ever, so then it does not wait.
		return Waiting
	}
	return Proposing
}

// Halted reports whether the member has latched a restart of this epoch.
func (m *Machine) Halted(v View) bool { return m.latch(v) != nil }

// HaltAt returns the instance beyond which the member must decide nothing.
func (m *Machine) HaltAt(v View) (instance uint64, ok bool) {
	if latch := m.latch(v); latch != nil {
		return latch.Instance, true
	}
	if w := m.signedWithout(v); w != nil {
		return w.restart.Instance, true
	}
	return 0, false
}

// MayVote reports whether the member may begin a draft. Under a waiver it stops as
// soon as it sees the blackout, so the waived cannot keep instances coming.
func (m *Machine) MayVote(v View) bool {
	return m.latch(v) == nil && (m.Waiver(v) == nil || !m.inBlackout(v))
}

// Step moves the restart on as far as the peers' reports allow. Call it after each
// run of events.
func (m *Machine) Step(v View) (e Effects) {
	if state := m.State(v); state == Latched || state == Reviewing {
		m.review(v, &e)
	}
	before := m.offered
	m.offered = offer{}
	if m.State(v) == Proposing {
		m.offered = offer{m.propose(v), v.Log.Holdings()}
		m.tryLatch(v, &e)
	}
	if m.standsByLatch(v) {
		latch := m.latch(v)
		m.offered = offer{&latch.Restart, v.Log.Holdings()}
		m.trySign(v, &e)
		m.tryComplete(v, &e)
	}
	e.Announce = e.Save || !sameRestart(before.restart, m.offered.restart) || !bytes.Equal(before.holdings, m.offered.holdings)
	return e
}

// tryLatch latches the own proposal once all the others propose it too.
func (m *Machine) tryLatch(v View, e *Effects) {
	// The peers' reports may be older than the proof. Review would release this latch
	// at the next step, and the member would do nothing but latch and release.
	if m.overtaken(v, m.offered.restart) || !m.mayHelp(v, m.offered.restart) {
		return
	}
	waiver, first, followed := m.Waiver(v), true, false
	for member, p := range m.remaining(v) {
		// Only a liar proposes a restart and claims to be beyond it. Under a waiver,
		// review would take its word and release the latch at once.
		if !p.proposes(v.Epoch, m.offered.restart) || (waiver != nil && p.beyond(m.offered.restart)) {
			return
		}
		committed := p.committed(waiver)
		// Without a waiver the members must also hold the same frames, so that none can
		// still find the votes for another instance. A waived liar can make their
		// holdings differ for good, so under a waiver they do without, and review
		// frees them if one decides further.
		if !committed && (!p.holds(waiver) || (waiver == nil && !bytes.Equal(p.holdings, m.offered.holdings))) {
			return
		}
		first, followed = first && m.cfg.Member < member, followed || committed
	}
	// Reports age. If each member latched what all seemed to propose, they could latch
	// different restarts with no liar among them. So the lowest number goes first.
	if first || followed {
		m.stored.Latch = &roster.SignedRestart{Restart: *m.offered.restart, Waiver: waiver}
		e.Save = true
	}
}

// trySign signs the latch once all the others have latched it under the same waiver.
func (m *Machine) trySign(v View, e *Effects) {
	latch, waiver := *m.latch(v), m.Waiver(v)
	if m.State(v) != Latched {
		return
	}
	for _, p := range m.remaining(v) {
		if !p.proposes(v.Epoch, &latch.Restart) || !p.committed(waiver) {
			return
		}
	}
	latch.Signatures = roster.Signatures{m.cfg.Member: m.cfg.Sign(latch.Statement(v.Roster.Cluster))}
	m.stored.Latch, e.Save, e.Signed = &latch, true, true
}

// tryComplete gathers the signatures of all who are not waived.
func (m *Machine) tryComplete(v View, e *Effects) {
	latch := m.latch(v)
	if m.State(v) != Signed {
		return
	}
	signatures := roster.Signatures{m.cfg.Member: latch.Signatures[m.cfg.Member]}
	for member, p := range m.remaining(v) {
		if !p.signed(v.Epoch, &latch.Restart) {
			return
		}
		signatures[member] = p.signature
	}
	e.Complete = &roster.SignedRestart{Restart: latch.Restart, Signatures: signatures, Waiver: m.Waiver(v)}
}

// latch returns the latch of this epoch, or nil.
func (m *Machine) latch(v View) *roster.SignedRestart {
	if l := m.stored.Latch; l != nil && l.Epoch == v.Epoch {
		return l
	}
	return nil
}

func sameRestart(a, b *roster.Restart) bool {
	if a == nil || b == nil {
		return a == b
	}
	return a.Epoch == b.Epoch && a.Instance == b.Instance && a.Checkpoint == b.Checkpoint && slices.Equal(a.Streams, b.Streams)
}

package express

import (
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/member/express/chain"
)

// run is what a member keeps in memory of the run that has opened.
type run struct {
	name   chain.Name
	base   chain.Point
	leader int
	// closed is None while the member takes part, and told is set once it has said why not.
	closed Reason
	told   bool
	// joined is set if the member was in the run as it opened, which was at began. greeted
	// is set once it has told the others.
	joined, greeted bool
	began           time.Time

	// held holds the undelivered blocks that follow the history's head. There are at most
	// 2×Depth, but for one answer to a pull. unstored counts the last of them that Step has
	// yet to hand to the disk.
	held     []heldBlock
	unstored int
	// A sync takes what is written, to covered when it begins, and to durable when it ends.
	written, covered, durable progress

	// had is the last block that this member has signed. voices is in the order of the roster.
	had    uint64
	voices []voice

	// unsent holds own batches until the leader has seen the run open.
	unsent []*atomicbcast.Batch
	inbox  inbox
	// waste is what the blocks have stored beyond twice the weight of what they ordered.
	waste int
	// attested is the proof that was last to be certified, at attestedAt. attests is set
	// until that is drafted.
	attested   uint64
	attestedAt time.Time
	attests    bool

	// end is nil until an instance or a restart has said where the run ends. restarts is
	// set for a restart.
	end      *chain.Point
	restarts bool
	fetch    fetch
}

type heldBlock struct {
	*chain.Block
	since time.Time
}

// progress is a block, and a proof, by number.
type progress struct{ block, proof uint64 }

// voice is what one member has said in the run.
type voice struct {
	// haves holds its unchecked signatures for the blocks above the own highest proof.
	haves map[uint64]chain.Signature
	lock  uint64
	// claim is the proof in its latest report. lied is set once one of those was false.
	claim chain.Proof
	lied  bool
}

// join takes up the run that the history has open.
func (m *Machine) join() {
	h, members := m.history, m.epoch.Roster.Members
	r := &run{name: h.term(), base: h.open.base, leader: members[(h.runs-1)%uint64(len(members))].Number}
	m.run, m.asks = r, false
	for range members {
		r.voices = append(r.voices, voice{haves: map[uint64]chain.Signature{}, lock: r.base.Number})
	}
	r.had, r.attested, r.inbox = r.base.Number, r.base.Number, newInbox(len(members))
	// Opening the store has synced the memo.
	r.written.proof = m.proof().Number
	r.covered, r.durable = r.written, r.written
	switch {
	case !m.epoch.Seated || !m.ownFolder():
		r.close(OldFolder)
	case m.nonce != m.memo.nonce:
		// It may have closed before it stopped, or have signed a block that it is yet to reread.
		r.close(Started)
	default:
		r.joined = true
	}
}

// leave ends the run at the history's head.
func (m *Machine) leave() {
	if r := m.run; r.joined {
		m.backoff.began, m.backoff.ended, m.lastClosed = r.began, true, r.closed
	}
	m.run, m.history.open, m.history.readies = nil, nil, nil
}

// close is for good: nothing opens a run again. The first reason stands.
func (r *run) close(why Reason) {
	if r.closed == None {
		r.closed, r.unsent, r.inbox = why, nil, inbox{}
	}
}

// instanceOf returns the instance that a block counts as.
func (r *run) instanceOf(number uint64) uint64 { return r.name.After + number - r.base.Number }

// tip returns the last block that the member holds.
func (m *Machine) tip() chain.Point {
	if r := m.run; r != nil && len(r.held) > 0 {
		return r.held[len(r.held)-1].Point
	}
	return m.history.head
}

// Tip returns the number of the last block that the member has delivered or holds in memory.
func (m *Machine) Tip() uint64 { return m.tip().Number }

// pointAt returns an undelivered block, if the member holds it.
func (m *Machine) pointAt(number uint64) (chain.Point, bool) {
	head := m.history.head.Number
	if number <= head || number > m.tip().Number {
		return chain.Point{}, false
	}
	return m.run.held[number-head-1].Point, true
}

// hold takes the block after the tip, which is not on the disk yet.
func (r *run) hold(b *chain.Block) {
	r.held, r.unstored = append(r.held, heldBlock{Block: b}), r.unstored+1
}

// store hands the new blocks to the disk.
func (r *run) store(now time.Time, e *Effects) {
	for i := len(r.held) - r.unstored; i < len(r.held); i++ {
		r.held[i].since, r.written.block = now, r.held[i].Number
		e.Store = append(e.Store, r.held[i].Block)
	}
	r.unstored = 0
}

// Unsynced reports that a have, a lock or a restart waits for a sync that has not begun.
func (m *Machine) Unsynced() bool { return m.run != nil && m.run.written != m.run.covered }

// SyncBegun reports that a sync has begun, which covers all that was written so far.
func (m *Machine) SyncBegun() {
	if m.run != nil {
		m.run.covered = m.run.written
	}
}

// Synced reports the end of that sync.
func (m *Machine) Synced() {
	if m.run != nil {
		m.run.durable = m.run.covered
	}
}

// Next returns the block that is to be delivered now, or nil. Call it after Step, and
// answer with Delivered.
//
// locked says that all members have locked it. No power cut can then take it back, so
// its checkpoint needs no further sync. Otherwise it is kept only by the frames that ended
// the run, or by a restart.
func (m *Machine) Next() (b *chain.Block, locked bool) {
	r := m.run
	if r == nil || len(r.held) == r.unstored || r.held[0].Number > m.target() {
		return nil, false
	}
	return r.held[0].Block, r.held[0].Number <= m.final()
}

// target returns the last block that is known to be kept.
func (m *Machine) target() uint64 {
	if m.run.end != nil {
		return m.run.end.Number
	}
	return m.final()
}

// Delivered reports what has become of the batches of the block that Next returned.
func (m *Machine) Delivered(d *atomicbcast.Decision) {
	r := m.run
	b := r.held[0].Block
	r.held[0] = heldBlock{}
	r.held, m.history.head = r.held[1:], b.Point

	r.waste += len(b.Payload.Bytes())
	for i := range d.Batches {
		if d.Batches[i].Verdict == atomicbcast.Ordered {
			r.waste -= 2 * (d.Batches[i].Length + limit.BatchOverhead)
		}
	}
	r.waste = max(0, r.waste)
}

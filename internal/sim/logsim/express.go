package logsim

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/express"
	"github.com/pawl-bft/pawl/internal/member/express/chain"
	"github.com/pawl-bft/pawl/internal/sim"
)

// ExpressScenario returns the scenario "express": all of "atomicbcast" with express
// ordering on, and the adversaries that attack its runs.
func ExpressScenario() sim.Scenario {
	s := Scenario()
	s.Name, s.Summary = "express", "the same, with express runs opening and closing"
	s.Adversaries = slices.Concat(s.Adversaries, runAdversaries)
	s.Play = func(w *sim.World) {
		w.StormFor(w.Between(10*timeout, 30*timeout))
		r := newRun(w)
		r.tuning = express.Tuning{
			Depth: sim.Pick[uint64](w, 3, 3, chain.MaxDepth), Backoff: timeout / 4,
			AttestEvery: sim.Pick(w, 0, timeout, 4*timeout), Attestations: sim.Pick(w, 2, 8), Waste: 2 << 10,
		}
		r.oracle.founding = feature.Set{feature.Express}
		r.play()
	}
	return s
}

func (r *run) hasExpress() bool { return r.tuning.Depth > 0 }

// traffic is a client that waits for runs to open, and then sends messages close together.
type traffic struct {
	*client
	// trains is for how many more runs it does so.
	trains int
}

func (r *run) planTraffic() {
	r.traffic = traffic{client: r.newClient(writerKey(0)), trains: 1 + r.Rand.IntN(5)}
}

// runOpened sends a train of messages, and aims a fault at its blocks.
func (t *traffic) runOpened() {
	if t.trains == 0 {
		return
	}
	t.trains--
	var length time.Duration
	for range sim.Pick(t.World, 2, 6, 14) {
		t.planned++
		length += t.Between(0, 3*sim.Latency)
		t.After(length, t.burst)
	}
	h := sim.Pick(t.World, t.seated()...)
	switch n := t.Rand.IntN(6); {
	case t.Storm() < length+timeout:
	case n < 2:
		h.trouble.point, h.trouble.passes = sim.Pick(t.World, afterHave, afterLock, afterCheckpoint), t.Rand.IntN(3)
	case n < 3:
		t.After(t.Between(0, length+timeout), h.flap)
	case n < 5 && (t.Adversary == blackout || t.Adversary == falseRestart) && t.admin.chain().Latest().Version == 0:
		t.After(t.Between(0, length+timeout), func() { t.cutPower(1) })
	}
}

// runBook is the oracle's record of the runs.
type runBook struct {
	// opened counts them.
	opened uint64
	// kept holds the blocks that a correct member has delivered, by number.
	kept map[uint64]keptBlock
	// ended holds, by a run's After, the first decision that ended it.
	ended map[uint64]runEnd
	// locks and closings hold what each correct host has said last in a run.
	locks, closings map[spokenIn]uint64
}

type keptBlock struct {
	instance uint64
	header   []byte
	// signers had seats in its run.
	signers []*host
}

// runEnd is the last instance that a run kept, and the size of the log there.
type runEnd struct{ instance, size uint64 }

type spokenIn struct {
	host *host
	run  chain.Name
}

func newRunBook() runBook {
	return runBook{kept: map[uint64]keptBlock{}, ended: map[uint64]runEnd{}, locks: map[spokenIn]uint64{}, closings: map[spokenIn]uint64{}}
}

func isBlock(d *atomicbcast.Decision) bool {
	return d != nil && len(d.Batches) > 0 && d.Batches[0].Sender == chain.Stream
}

// endsRun reports whether a cut's number is ahead because it ends a run, and not because
// restarts came before it.
func (o *oracle) endsRun(h *host, d *atomicbcast.Decision) bool {
	if !o.hasExpress() || isBlock(d) || d.Instance != h.decided+o.tuning.Depth+1 {
		return false
	}
	return !slices.ContainsFunc(o.restarts, func(s *restart) bool { return s.Instance == d.Instance-2 && s.Run.After != h.lastCut })
}

// restartOfRun returns the binding restart that ends the member's run, or nil.
func (o *oracle) restartOfRun(h *host) *restart {
	i := slices.IndexFunc(o.restarts, func(s *restart) bool { return s.Run.After != 0 && s.Run.After == h.lastCut && o.binds(s) })
	if i < 0 {
		return nil
	}
	return o.restarts[i]
}

// runEnded checks that a cut ends the run where it did for the others, and undoes no block.
func (o *oracle) runEnded(h *host) {
	end, known := o.runs.ended[h.lastCut]
	if !known {
		o.Count("run: ended by a cut")
		end = runEnd{h.decided, h.size}
		o.runs.ended[h.lastCut] = end
	}
	if end.instance != h.decided {
		o.Fail("kept block", "member %d ends a run after instance %d, and another after %d", h.number, h.decided, end.instance)
	}
	if _, further := o.cuts[h.decided+1]; further {
		o.Fail("kept block", "member %d ends a run after instance %d, and another has delivered the next block", h.number, h.decided)
	}
}

// delivered checks that every correct member that is up holds the block.
func (o *oracle) delivered(h *host, d *atomicbcast.Decision) {
	if end, ended := o.runs.ended[h.lastCut]; ended && end.instance < d.Instance {
		s := o.restartOfRun(h)
		if s == nil {
			o.Fail("kept block", "member %d delivers a block as instance %d, and another has ended the run after %d", h.number, d.Instance, end.instance)
		}
		o.abandon(s, end.instance, end.size)
	}
	if slices.ContainsFunc(d.Batches, func(b atomicbcast.Delivery) bool {
		return b.Kind == atomicbcast.Change && b.Verdict == atomicbcast.Ordered
	}) {
		o.Fail("kept block", "member %d delivers a change in a block, as instance %d", h.number, d.Instance)
	}
	number := d.Batches[0].Position
	f, err := h.replica.Store().Frame(chain.Stream, number)
	if kept, known := o.runs.kept[number]; err != nil || (known && kept.instance == d.Instance) {
		return
	}
	o.Count("run: block delivered")
	kept := keptBlock{instance: d.Instance, header: f.Certificate}
	for _, other := range o.hosts {
		if other.liar == nil && h.replica.Roster().Seats(other.number, other.key) && other.joined <= h.version {
			kept.signers = append(kept.signers, other)
		}
	}
	o.runs.kept[number] = kept
	for _, other := range kept.signers {
		o.holds(other, number)
	}
}

// holds fails if a member that has lost nothing lacks a kept block of its run.
func (o *oracle) holds(h *host, number uint64) {
	kept := o.runs.kept[number]
	if h.replica == nil || h.trouble.forgetful || h.aside != nil || h.astray != nil || !slices.Contains(kept.signers, h) {
		return
	}
	held := h.replica.Store()
	if number < held.FirstPosition(chain.Stream) {
		return
	}
	if f, err := held.Frame(chain.Stream, number); err != nil || !bytes.Equal(f.Certificate, kept.header) {
		o.Fail("kept block", "block %d is delivered, and member %d does not hold it: %v", number, h.number, err)
	}
}

// holdsAll is holds for all blocks, after a start.
func (o *oracle) holdsAll(h *host) {
	for number := range uint64(len(o.runs.kept)) {
		o.holds(h, number+1)
	}
}

// sent follows a correct member's acks. It returns the crash point that it has passed, if any.
func (o *oracle) sent(h *host, e wire.Envelope) (point string) {
	var m wire.MemberMessage
	if !o.hasExpress() || h.liar != nil || proto.Unmarshal(e.Header, &m) != nil || m.GetAck() == nil {
		return ""
	}
	a, err := chain.ParseAck(e.Body)
	if err != nil {
		o.Fail("no false accusation", "member %d sends an ack that does not parse: %v", h.number, err)
	}
	switch {
	case a.Lock.Number > 0:
		o.runs.locks[spokenIn{h, a.Run}] = a.Lock.Number
		o.lockedWithin(spokenIn{h, a.Run})
		return afterLock
	case len(a.Haves) > 0:
		return afterHave
	}
	return ""
}

// remarked follows what a correct member says in its stream.
func (o *oracle) remarked(h *host, p *atomicbcast.Payload) {
	remark, ok := chain.RemarkIn(p)
	if !ok || h.liar != nil {
		return
	}
	o.Count("run: " + remark.Kind.String())
	if remark.Kind == chain.Abstention && !h.trouble.forgetful && h.aside == nil {
		o.Fail("progress", "member %d abstains, and its folder has lost nothing", h.number)
	}
	if remark.Kind == chain.Closing {
		o.runs.closings[spokenIn{h, remark.Run}] = remark.Proof.Number
		o.lockedWithin(spokenIn{h, remark.Run})
	}
}

// lockedWithin fails if a member's closing is below its lock. With the liars' locks and
// closings, that is all that it takes to undo a delivered block.
func (o *oracle) lockedWithin(s spokenIn) {
	closing, closed := o.runs.closings[s]
	if lock := o.runs.locks[s]; closed && closing < lock && !s.host.trouble.unnoticed && s.host.aside == nil {
		o.Fail("kept block", "member %d has locked block %d, and closes with a proof of %d", s.host.number, lock, closing)
	}
}

// observe counts the runs, and why members close them.
func (o *oracle) observe(h *host) {
	if !o.hasExpress() {
		return
	}
	s := h.replica.Express()
	if s.Runs > o.runs.opened {
		o.Count("run: opened")
		o.runs.opened = s.Runs
		o.traffic.runOpened()
	}
	if s.State != h.express.State && s.State == express.Closed && h.express.State == express.Open {
		o.Count("run: closed, " + s.Closed.String())
		if (s.Closed == express.BadBlock || s.Closed == express.BadHave) && !slices.ContainsFunc(o.hosts, func(h *host) bool { return h.liar != nil }) {
			o.Fail("no false accusation", "member %d closes a run because %s, and nobody lies", h.number, s.Closed.Explain())
		}
	}
	h.express = s
}

// awaitRun requires that a cluster without liars or absent members comes to have a run open.
func (r *run) awaitRun() {
	if !r.hasExpress() || r.admin.paused || len(r.seated()) < len(r.admin.roster.Members) {
		return
	}
	r.traffic.trains = 0
	r.await("progress", func() string {
		if slices.ContainsFunc(r.seated(), func(h *host) bool { return h.express.State != express.Open }) {
			// A fault that came late may have left work for the admin.
			return cmp.Or(r.unfinished(), "no run is open")
		}
		return ""
	})
}

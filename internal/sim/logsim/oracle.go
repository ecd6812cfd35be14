package logsim

import (
	"strings"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/step"
)

// oracle holds the one history that all correct members must share. The first
// member to get somewhere writes it, and every other is compared with it.
type oracle struct {
	*run
	log
	streams   map[frameID]frameFacts
	proposals map[uint64][]string
	cuts      map[uint64]string
	// grew holds the decision that brought the log to each size.
	grew      map[uint64]*atomicbcast.Decision
	snapshots map[uint64][32]byte
	agreedIn  map[atomicbcast.Topic]uint64
	restarts  []*restart
	// abandoned holds each complete restart, by the instance that it abandons.
	abandoned map[uint64]*restart
	// acknowledgedSize is the end of the last batch that a client has a receipt for.
	acknowledgedSize uint64
	waste            wasteBook
}

// goal is what some correct member had at one moment, and all must come to have.
type goal struct {
	size   uint64
	frames map[int]uint64
}

func newOracle(r *run) *oracle {
	return &oracle{
		run: r, log: newLog(), streams: map[frameID]frameFacts{}, proposals: map[uint64][]string{}, cuts: map[uint64]string{},
		grew: map[uint64]*atomicbcast.Decision{}, snapshots: map[uint64][32]byte{}, agreedIn: map[atomicbcast.Topic]uint64{},
		abandoned: map[uint64]*restart{}, waste: wasteBook{stored: map[int]int{}, owners: map[int]*host{}},
	}
}

func (o *oracle) goal() goal {
	g := goal{size: uint64(len(o.leaves)), frames: map[int]uint64{}}
	for _, h := range o.seated() {
		if h.trouble.forgetful {
			continue
		}
		for _, stream := range h.replica.Streams() {
			if !o.mayRefuse(stream) {
				g.frames[stream] = max(g.frames[stream], h.read[stream])
			}
		}
	}
	return g
}

func (o *oracle) stepped(h *host, e replica.Effects) {
	if h.liar != nil {
		o.waste.owners[h.replica.Stream()] = h
		return
	}
	for _, d := range e.Decisions {
		if s := o.abandoned[d.Instance]; s != nil && h.astray == nil {
			o.strayed(h, s)
		}
	}
	if h.astray != nil {
		return
	}
	for _, event := range e.Events {
		o.noticed(h, event)
	}
	o.checkFinding(h)
	for _, v := range e.Read {
		o.read(h, v.Frame(), e.Reset)
		h.read[v.Frame().Sender] = v.Frame().Position
	}
	// A new epoch has windows of its own, which may end before a stored frame.
	if e.Reset {
		clear(h.read)
	}
	for _, d := range e.Decisions {
		o.skipped(h, d.Instance-1)
		o.decided(h, d)
		h.decided = d.Instance
	}
	if e.Reset {
		o.skipped(h, h.replica.Status().Decided)
	}
	if n := len(e.Decisions); n > 0 && !e.Reset {
		o.endorsed(h, e.Decisions[n-1])
	}
	checkpoints := h.promises.unchecked
	for _, c := range checkpoints {
		h.promises.size = max(h.promises.size, c.Size)
	}
	h.promises.unchecked = nil
	if e.Cosigned != nil {
		checkpoints = append(checkpoints, e.Cosigned.Checkpoint)
	}
	// Where all members have journals, one may come back from a power cut with less
	// than it has signed. Whether it may is for recovered to judge.
	o.audit(h, h.replica.Log().Tree().Size())
	o.published(h)
	o.passed(h, e.Barrier)
	if len(e.Read) > 0 {
		o.checkWaste()
	}
	for _, c := range checkpoints {
		if c.Size > uint64(len(o.leaves)) && h.trouble.rotten {
			// It is the first to get there, and its damage keeps the oracle from reading on.
			continue
		}
		if c.Size > uint64(len(o.leaves)) || c.Root != o.root(c.Size) {
			o.Fail("AB4", "member %d stands by a checkpoint of %d entries that is not the log's", h.number, c.Size)
		}
	}
}

// notable maps words in a member's events to the branches that they show.
var notable = [][2]string{
	{"half written", "disk: torn tail"},
	{"damage is mended", "disk: frames mended"},
	{"is convicted", "conviction"},
	{"false chunk", "transfer: false chunk"},
	{"fetching their snapshot", "transfer: begun"},
	{"is to replace this member's", "state: a peer's fetched"},
	{"let go of a restart", "restart: latch released"},
	{"no longer in doubt", "doubt: ended"},
	{"has rejoined", "rejoin without a journal"},
}

func (o *oracle) noticed(h *host, e step.Event) {
	o.Note(h.party, "%s", e.Text)
	for _, n := range notable {
		if strings.Contains(e.Text, n[0]) {
			o.Count(n[1])
		}
	}
	if strings.Contains(e.Text, "is damaged") && !h.trouble.rotten {
		o.Fail("recovery", "member %d takes a crash for damage: %s", h.number, e.Text)
	}
	if e.Level != step.Alarm {
		return
	}
	o.wasteAlarm(h, e.Text)
	for _, number := range h.replica.Status().Convicted {
		if !o.isLiar(number) {
			o.Fail("no false accusation", "member %d has convicted member %d: %s", h.number, number, e.Text)
		}
	}
}

var verdicts = map[atomicbcast.Verdict]string{
	atomicbcast.Ordered: "ordered", atomicbcast.Repeated: "repeated", atomicbcast.Stale: "stale",
	atomicbcast.OutOfTurn: "out of turn", atomicbcast.Expired: "expired", atomicbcast.Refused: "refused",
}

func (o *oracle) decided(h *host, d *atomicbcast.Decision) {
	o.Note(h.party, "decides instance %d: cut %v", d.Instance, d.Cut)
	cut, known := o.cuts[d.Instance]
	if known && cut != d.Cut.Value() {
		o.Fail("MVC2", "member %d decided cut %v in instance %d, and another decided %v", h.number, d.Cut, d.Instance, []byte(cut))
	}
	for _, t := range d.Agreed {
		o.agreedIn[t] = d.Instance
	}
	for _, b := range d.Batches {
		if b.Verdict == atomicbcast.Ordered {
			o.grew[b.Index+uint64(len(b.Leaves))] = d
		}
	}
	if known {
		return
	}
	o.cuts[d.Instance] = d.Cut.Value()
	if !o.proposed(h, d) {
		o.Fail("MVC1", "member %d decided cut %v in instance %d, which nobody proposed", h.number, d.Cut, d.Instance)
	}
	o.Count("instance decided")
	o.credit(d)
	for _, b := range d.Batches {
		o.Count("batch: " + verdicts[b.Verdict])
	}
	for _, number := range h.replica.Status().Suspected {
		if peer := h.linkTo(number); peer != nil && peer.liar == nil && peer.replica != nil {
			o.Count("wrong suspicion")
		}
	}
}

// tended compares the member's new snapshots with the others'.
func (o *oracle) tended(h *host) {
	if h.liar != nil || h.astray != nil || h.quirk.tainted {
		return
	}
	held := h.replica.Store()
	for _, instance := range held.Snapshots() {
		if instance < h.promises.instance {
			continue
		}
		m, err := held.Manifest(instance)
		if h.excused(err) {
			continue
		} else if err != nil {
			o.Fail("recovery", "member %d cannot read its snapshot %d: %v", h.number, instance, err)
		}
		if sum, known := o.snapshots[instance]; !known {
			o.Count("snapshot")
			o.snapshots[instance] = m.Sum()
		} else if sum != m.Sum() {
			o.Fail("equal snapshots", "member %d has another snapshot of instance %d than others", h.number, instance)
		}
		h.promises.instance = instance
		o.audit(h, min(m.Size, h.replica.Log().Tree().Size()))
	}
}

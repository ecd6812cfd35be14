package replica

import (
	"slices"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/express"
	"github.com/pawl-bft/pawl/internal/member/express/chain"
	"github.com/pawl-bft/pawl/internal/member/peers"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/internal/member/signing"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/transfer"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// runner joins package express to the core, the store and the links. Blocks are stored,
// served and mended as the frames of chain.Stream.
type runner struct {
	*express.Machine
	r       *Replica
	history *express.History
}

func newRunner(r *Replica, history *express.History) (*runner, error) {
	cfg := express.Config{Member: r.cfg.Member, Sign: r.cfg.Sign, Verify: r.cfg.Verify, Coin: r.cfg.Coin, Timeout: r.cfg.Timeout, Tuning: r.cfg.Express}
	m, err := express.New(cfg, history, r.store.Memo())
	return &runner{Machine: m, r: r, history: history}, err
}

// begin prepares for a new core, and returns its detour.
func (x *runner) begin(group rbcast.Group) atomicbcast.Detour {
	epochs := x.r.epochs
	x.Begin(express.Epoch{Number: epochs.Epoch(), Roster: epochs.Roster(), Group: group, On: epochs.Express(), Seated: x.r.own != 0})
	if !epochs.Express() {
		return nil
	}
	return x.Machine
}

// step moves the run on, and reports whether it has delivered a block.
func (x *runner) step() (delivered bool) {
	r := x.r
	if x.State() == express.Off || r.transfer.Stranded() {
		return false
	}
	x.carry(x.Step(r.now, x.view()))
	b, locked := x.Next()
	if b == nil || r.err != nil {
		return false
	}
	d := r.core.Append(chain.Stream, b.Number, b.Payload)
	x.Delivered(d)
	r.apply(d, &block{locked: locked})
	return true
}

// block says how a decision came about that is a block of a run.
type block struct {
	// locked is set if all members have locked it.
	locked bool
}

func (x *runner) view() express.View {
	r := x.r
	members, blackout := r.epochs.Roster().Members, r.restartView()
	v := express.View{Halted: r.restart.Halted(blackout), Source: x}
	linked := 0
	for _, p := range r.peers {
		v.Linked = append(v.Linked, p.Number)
		if _, seated := r.epochs.Roster().Member(p.Number); seated {
			linked++
		}
	}
	switch {
	case r.halted || r.restart.State(blackout) != restart.Running:
		v.Hindrance = express.Blackout
	case r.signing.Failure() != nil || (ownStream{r}).state() == signing.Gap:
		v.Hindrance = express.Wormhole
	case linked+1 < len(members):
		v.Hindrance = express.LinkLost
	case x.State() == express.Waiting:
		v.Fit = x.fit()
	}
	return v
}

// fit reports that all members are in this epoch and none is far ahead, and that no
// stream is known to be useless.
func (x *runner) fit() bool {
	r := x.r
	members := len(r.epochs.Roster().Members)
	abreast := r.peers.Count(func(p *peers.Peer) bool {
		_, seated := r.epochs.Roster().Member(p.Number)
		return seated && p.Report.GetEpoch() == r.epochs.Epoch() && p.Report.GetDecided() <= r.core.Decided()+1
	})
	// A restart that ends a run lists that as one more stream, which the largest cluster
	// has no room for.
	return abreast+1 == members && members < limit.Members && r.transfer.State() == transfer.Idle &&
		len(r.restart.Gaps(r.restartView())) == 0 && len(r.core.Status().Convicted) == 0
}

func (x *runner) carry(e express.Effects) {
	r := x.r
	r.out.Merge(e.Out)
	r.fail(e.Err)
	r.reportDue = r.reportDue || e.Announce
	for _, b := range e.Store {
		x.put(blockFrame(b))
	}
	for _, b := range e.Push {
		r.broadcast(BlockEnvelope(b))
	}
	if len(e.Pass) > 0 {
		batches := atomicbcast.NewPayload(nil, nil, e.Pass).Bytes()
		r.send(x.Status().Leader, seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Pass{Pass: &wire.Pass{}}}, batches))
	}
	if e.Ack != nil {
		r.broadcast(seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Ack{Ack: &wire.Ack{}}}, e.Ack.Bytes()))
	}
	if p := e.Pull; p != nil {
		r.send(p.Peer, pullEnvelope(&wire.Pull{Stream: chain.Stream, First: p.First}))
	}
}

func blockFrame(b *chain.Block) store.Frame {
	return store.Frame{Stream: chain.Stream, Position: b.Number, Certificate: b.Header(), Payload: b.Payload.Bytes()}
}

// BlockEnvelope returns the message that pushes a block.
func BlockEnvelope(b *chain.Block) wire.Envelope { return frameEnvelope(blockFrame(b), false) }

func (x *runner) put(f store.Frame) {
	x.r.fail(x.r.store.AppendFrame(f))
	if x.r.mending.Lacks(f.Stream, f.Position) {
		x.r.unlacked(f.Stream, f.Position)
	}
}

// save writes the memo, if it has changed.
func (x *runner) save() {
	if memo := x.Memo(); memo != nil {
		x.r.fail(x.r.store.AppendMemo(memo))
	}
}

// Lend implements express.Source.
func (x *runner) Lend(now time.Time) ([]*atomicbcast.Batch, time.Time) { return x.r.core.Lend(now) }

// Block implements express.Source. Damage gets mended, and a block that was dropped at a
// run's end is told from the right one by its place in the chain.
func (x *runner) Block(number uint64) *chain.Block {
	f, err := x.r.store.Frame(chain.Stream, number)
	if x.r.log.Inspect(err) != nil {
		return nil
	}
	b, _ := chain.ParseBlock(number, f.Certificate, f.Payload, x.r.decoder.authentic) // A blank does not parse.
	return b
}

// ownFrame looks at an own frame that a peer has returned, before it is stored. Unless
// this folder drafted it, the folder is an old copy.
func (x *runner) ownFrame(v atomicbcast.Frame) {
	if x.State() == express.Off {
		return
	}
	f := v.Frame()
	drafts, err := x.r.store.Drafts(f.Sender)
	_ = x.r.log.Inspect(err) // A damaged draft is one that it lacks.
	if !slices.ContainsFunc(drafts, func(d store.Frame) bool { return slices.Equal(d.Payload, f.Payload.Bytes()) }) {
		x.Disown()
		x.save()
	}
}

// installing is ownFrame for the own frames that a peer's snapshot passes over.
func (x *runner) installing(m store.Manifest) {
	own := x.r.own
	drafts, err := x.r.store.Drafts(own)
	_ = x.r.log.Inspect(err) // As in ownFrame.
	if m.Cut[own] > x.r.store.LastPosition(own)+uint64(min(1, len(drafts))) {
		x.Disown()
		x.save()
	}
}

// blank replaces the damaged blocks that nothing rests on yet. No peer need have such a
// block, and one that is kept after all is fetched.
func (x *runner) blank() {
	for x.r.err == nil && !x.r.transfer.Stranded() {
		number := x.r.mending.Last(chain.Stream)
		if number <= x.Tip() {
			return
		}
		x.put(store.Frame{Stream: chain.Stream, Position: number})
	}
}

// mend takes a peer's copy of a damaged block.
func (x *runner) mend(f store.Frame) {
	b, err := chain.ParseBlock(f.Position, f.Certificate, f.Payload, x.r.decoder.authentic)
	if err == nil && x.r.mending.CopiedBelow(f, wormhole.Mark{Journal: b.Hash}) {
		x.put(f)
	}
}

// markOf returns the hash of a delivered block in the form of a mark, if the history or
// the block above shows it.
func (x *runner) markOf(number uint64) (wormhole.Mark, bool) {
	if head := x.history.Head(); number >= head.Number {
		return wormhole.Mark{Journal: head.Hash}, number == head.Number
	}
	above := x.Block(number + 1)
	if above == nil {
		return wormhole.Mark{}, false
	}
	return wormhole.Mark{Journal: above.Parent}, true
}

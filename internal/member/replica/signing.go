package replica

import (
	"slices"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/member/epoch"
	"github.com/pawl-bft/pawl/internal/member/peers"
	"github.com/pawl-bft/pawl/internal/member/signing"
	"github.com/pawl-bft/pawl/internal/member/transfer"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// This file joins package signing to the core and the store.

// Marked reports the end of Effects.Mark.
func (r *Replica) Marked(mark wormhole.Mark, err error) {
	r.signed(r.signing.Marked(r.now, mark, err))
}

// Certified reports the end of Effects.Sign.
func (r *Replica) Certified(cert wormhole.Certificate, took time.Duration, err error) {
	e := r.signing.Certified(r.now, cert, err)
	if e.Frame != nil {
		r.core.Signed(took)
	}
	r.signed(e)
}

// signed carries out the effects of signing.
func (r *Replica) signed(e signing.Effects) {
	r.out.Merge(e.Out)
	r.fail(e.Err)
	r.reportDue = r.reportDue || e.GapChanged
	switch {
	case e.Mark || e.Sign != nil:
		r.out.Mark, r.out.Sign = e.Mark, e.Sign
	case e.Resume != nil:
		e.Resume.Payload.Authenticate(r.decoder.authentic)
		r.begin(*e.Resume)
	case e.Dropped:
		// The core believes that the draft's batches are on their way.
		r.rebuild(r.core.Snapshot())
	case e.Frame != nil:
		// The certificate need not be durable before it is sent. After a crash a
		// journal repeats it, and otherwise a peer returns it or the member rejoins.
		f := e.Frame.Frame()
		if f.Position > r.store.LastPosition(f.Sender) {
			r.fail(r.store.Seal(f.Sender, f.Position, f.Certificate.Bytes()))
		}
		r.finality.certified(f.Payload)
		if r.core.Streams().Broadcast(*e.Frame) {
			r.intake.took(*e.Frame)
		}
	}
}

// begin writes a draft, which the next sync makes ready for the wormhole.
func (r *Replica) begin(d signing.Draft) {
	r.fail(r.store.AppendDraft(r.own, d.Position, d.Payload.Bytes()))
	r.signing.Begin(d, r.own, r.intake.group)
	r.out.Drafted = true
}

func (r *Replica) mayDraft() bool {
	return ownStream{r}.ready() && r.doubt.MayDraft() && r.restart.MayVote(r.restartView())
}

func (r *Replica) signingView() signing.View {
	stream, view := ownStream{r}, r.restartView()
	head, reported := stream.head(), r.peers.Reported()
	holdsMore := func(p *peers.Peer) bool { return p.Holds(r.own, head.Position+1) }
	return signing.View{
		Seated: r.own != 0, Head: head, Stored: r.store.LastPosition(r.own), Halted: r.restart.Halted(view), Stream: stream,
		QuorumHeard: reported+1 >= consensus.Quorum(len(view.Roster.Members)) || r.restart.Waiver(view) != nil,
		MoreToCome:  reported < len(r.peers) || r.peers.Count(holdsMore) > 0,
	}
}

// ownStream answers questions about the member's own stream. It implements signing.Stream.
type ownStream struct{ r *Replica }

func (s ownStream) head() rbcast.Head { return s.r.core.Streams().Head(s.r.own) }

func (s ownStream) state() signing.State { return s.r.signing.State(s.head()) }

// drafting reports that a draft is on its way to the wormhole.
func (s ownStream) drafting() bool {
	state := s.state()
	return state == signing.Syncing || state == signing.Certifying
}

// ready reports that the member has read all that it ever said, and could say more.
func (s ownStream) ready() bool {
	r := s.r
	return s.state() == signing.Ready && s.head().Position >= r.store.LastPosition(r.own) &&
		r.transfer.State() != transfer.Complete && !r.transfer.Stranded()
}

// gap reports that the stream cannot go on, and that the member may start a new one
// without the admins.
func (s ownStream) gap() bool {
	mark := s.r.signing.Mark()
	return s.state() == signing.Gap && !epoch.Journaled(mark) && mark != s.head().Mark
}

func (s ownStream) Origin() (origin wormhole.Mark, own bool) {
	stream := s.r.epochs.Stream(s.r.own)
	first := stream.FirstEpoch()
	if first == 0 || !s.r.epochs.EndedByRestart(first-1) {
		return stream.Origin, true
	}
	record, known := s.r.records.SignedRestart(first - 1)
	return stream.Origin, known && (record.Waiver == nil || !slices.Contains(record.Waiver.Absent, stream.Member))
}

func (s ownStream) Drafts() (drafts []signing.Draft) {
	frames, err := s.r.store.Drafts(s.r.own)
	_ = s.r.log.Inspect(err) // The sound drafts come with it.
	for _, f := range frames {
		d := s.r.core.Streams().Draft(atomicbcast.ParsePayload(f.Payload))
		if d.Position == f.Position {
			drafts = append(drafts, d)
		}
	}
	return drafts
}

func (s ownStream) MarkBefore(position uint64) (wormhole.Mark, bool) {
	return storedFrames(s).markBefore(s.r.own, position)
}

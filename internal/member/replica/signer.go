package replica

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// ErrRolledBack reports a wormhole that stands before frames it has certified.
var ErrRolledBack = errors.New("the wormhole was rolled back")

// rollbackSearch bounds how many own frames are searched for a journal's value.
const rollbackSearch = 1 << 12

// signer takes drafts through the disk and the wormhole. It drafts only while the
// wormhole stands exactly at the end of the own stream. Then the member has read
// everything it ever said, and cannot contradict it.
type signer struct {
	// mark is where the wormhole stands, or nil if it must be asked.
	mark  *wormhole.Mark
	draft *draft
	busy  bool
	// failure is the wormhole's last error, if it has not worked since.
	failure error
	retry   time.Time

	// greeted is set once peers have had their chance to show own frames that
	// this folder lacks. head is the own stream's end, unchanged since still.
	greeted bool
	head    rbcast.Head
	still   time.Time
	// examined is set once mark has been compared with head. gap is set if the
	// stream cannot go on from there.
	examined, gap bool
}

type draft struct {
	rbcast.Draft[*atomicbcast.Payload]
	stream  int
	group   rbcast.Group
	durable bool
}

func (r *Replica) ownHead() rbcast.Head { return r.core.Streams().Head(r.seating.own) }

func (r *Replica) mayDraft() bool {
	s := &r.signer
	return s.greeted && !s.busy && s.draft == nil && s.mark != nil && *s.mark == r.ownHead().Mark &&
		r.ownHead().Position >= r.store.LastPosition(r.seating.own) &&
		!r.latched() && !r.transfer.complete() && r.transfer.stranded == 0
}

// begin writes a draft. The wormhole sees it once the next sync has made it
// durable, along with every frame that justifies its votes.
func (r *Replica) begin(d rbcast.Draft[*atomicbcast.Payload]) {
	r.fail(r.store.AppendDraft(r.seating.own, d.Position, d.Payload.Bytes()))
	r.out.Drafted = true
	r.signer.draft = &draft{Draft: d, stream: r.seating.own, group: r.intake.Load().group}
}

func (r *Replica) stepSigner() {
	s := &r.signer
	switch {
	case s.busy || r.transfer.stranded != 0 || !r.due(s.retry):
	case s.draft != nil:
		if s.draft.durable {
			s.busy, r.out.Sign = true, &Signing{After: s.draft.After, Digest: s.draft.Digest}
		}
	case s.mark == nil:
		s.busy, r.out.Mark = true, true
	case r.seating.own != 0:
		r.reconcile()
	}
}

// Marked reports the end of Effects.Mark.
func (r *Replica) Marked(mark wormhole.Mark, err error) {
	if r.wormholeAnswered(err) {
		r.signer.mark, r.signer.examined = &mark, false
	}
}

// Certified reports the end of Effects.Sign.
func (r *Replica) Certified(cert wormhole.Certificate, took time.Duration, err error) {
	s, d := &r.signer, r.signer.draft
	if errors.Is(err, wormhole.ErrDiverged) {
		s.busy, s.draft, s.mark = false, nil, nil
		// The core believes that the draft's batches are on their way.
		r.rebuild(r.core.Snapshot())
		return
	}
	if !r.wormholeAnswered(err) {
		return
	}
	v, err := rbcast.Verify(d.group, rbcast.Frame[*atomicbcast.Payload]{Sender: d.stream, Position: d.Position, Payload: d.Payload, Certificate: cert})
	if err != nil {
		r.fail(fmt.Errorf("this wormhole is not the one that the cluster has enrolled for member %d: %w", r.cfg.Member, err))
		return
	}
	s.draft, s.mark = nil, new(v.Head().Mark)
	// The certificate need not be durable before it is sent. After a crash a
	// journal repeats it, and otherwise a peer returns it or the member rejoins.
	if d.Position > r.store.LastPosition(d.stream) {
		r.fail(r.store.Seal(d.stream, d.Position, cert.Bytes()))
	}
	r.finality.certified(d.Payload)
	r.core.Signed(took)
	r.core.Streams().Broadcast(v)
}

func (r *Replica) wormholeAnswered(err error) bool {
	s := &r.signer
	s.busy = false
	switch {
	case err == nil && s.failure != nil:
		r.note(Info, "the wormhole works again")
	case wormhole.Final(err):
		r.fail(err)
	case err != nil && s.failure == nil:
		r.note(Warning, "waiting for the wormhole: %v", err)
	}
	if s.failure = err; err != nil {
		s.retry = r.now.Add(r.cfg.Timeout / 2)
	}
	return err == nil
}

// reconcile compares the wormhole with the own stream.
func (r *Replica) reconcile() {
	s, head := &r.signer, r.ownHead()
	if head != s.head || s.still.IsZero() {
		s.head, s.still, s.examined = head, r.now, false
	}
	if *s.mark == head.Mark && s.greeted {
		s.gap = false
		return
	}
	if !s.examined && head.Position == r.store.LastPosition(r.seating.own) {
		if s.examined = true; *s.mark != head.Mark && (r.resume() || r.rolledBack()) {
			return
		}
	}
	// An old folder lacks own frames that peers hold. Waiting for them also keeps
	// a host whose folder and TPM were restored together from forking its stream.
	heard := r.countPeers(func(*peer) bool { return true })
	if heard+1 < consensus.Quorum(len(r.seating.roster().Members)) && r.blackout.waiver == nil {
		s.still = r.now
		return
	}
	// A damaged own frame that no peer holds ends the stream, like a lost one.
	holed := head.Position < r.store.LastPosition(r.seating.own)
	if (heard < len(r.peers) || r.ownFramesClaimed() || holed) && !r.due(s.still.Add(r.timeouts(stuckTimeouts))) {
		return
	}
	if !s.greeted && *s.mark == head.Mark && !holed && !r.latched() {
		r.resume()
	}
	s.greeted = true
	if gap := *s.mark != head.Mark && (s.examined || holed); gap != s.gap {
		if s.gap, r.gossip.due = gap, true; gap {
			r.noteGap()
		}
	}
}

func (r *Replica) ownFramesClaimed() bool {
	return r.countPeers(func(p *peer) bool { return p.claims(r.seating.own, r.ownHead().Position+1) }) > 0
}

// storedDrafts returns the drafts on disk that could follow the own stream's end,
// oldest first.
func (r *Replica) storedDrafts() (drafts []rbcast.Draft[*atomicbcast.Payload]) {
	frames, err := r.store.Drafts(r.seating.own)
	_ = r.log.Inspect(err) // The sound drafts come with it.
	for _, f := range frames {
		if d := r.core.Streams().Draft(atomicbcast.ParsePayload(f.Payload)); d.Position == f.Position {
			drafts = append(drafts, d)
		}
	}
	return drafts
}

// resume has the draft that the journal has recorded certified again. If it has
// recorded none, the newest is taken up all the same: a checkpoint may rest on its
// vote, and if a virtual TPM has lost its last write, no other member may be left
// with the frame to show the rollback.
func (r *Replica) resume() bool {
	mark := *r.signer.mark
	if !journaled(mark) {
		return false
	}
	for _, d := range slices.Backward(r.storedDrafts()) {
		if d.After == mark || d.After.Journal.Extend(d.Digest) == mark.Journal {
			d.Payload.Authenticate(r.authentic)
			r.begin(d)
			return true
		}
	}
	return false
}

// rolledBack stops the member if its wormhole stands at an earlier own frame. It
// would sign a second story from there.
func (r *Replica) rolledBack() bool {
	mark, head := *r.signer.mark, r.ownHead()
	back := mark.ID < head.Mark.ID
	if journaled(mark) {
		back = head.Position > 0 && mark == r.seating.stream(r.seating.own).origin
	}
	for p := head.Position; journaled(mark) && !back && p > 0 && head.Position-p < rollbackSearch; p-- {
		before, ok := r.markBefore(r.seating.own, p)
		if !ok {
			break
		}
		back = before == mark
	}
	if back {
		r.fail(fmt.Errorf("%w: it stands at %v, before frames that it has certified. Put back its newest state; "+
			"if that is lost, enrol a new wormhole and run `pawl member replace %d`", ErrRolledBack, mark, r.cfg.Member))
	}
	return back
}

// markBefore returns the mark that a stored frame follows.
func (r *Replica) markBefore(stream int, position uint64) (wormhole.Mark, bool) {
	f, err := r.store.Frame(stream, position)
	if r.log.Inspect(err) != nil {
		return wormhole.Mark{}, false
	}
	cert, err := wormhole.ParseCertificate(f.Certificate)
	return cert.Before(), err == nil
}

func journaled(m wormhole.Mark) bool { return m.Journal != wormhole.Digest{} }

func (r *Replica) noteGap() {
	if journaled(*r.signer.mark) {
		r.note(Alarm, "%s", r.gapReason())
	} else {
		r.note(Warning, "%s", r.gapReason())
	}
}

func (r *Replica) gapReason() string {
	if !journaled(*r.signer.mark) {
		return "its wormhole's counter has moved past its last frame, as after a crash; it is rejoining with a new stream"
	}
	return fmt.Sprintf("its wormhole's journal is not at its last frame, and no linked member has supplied the rest; it has stopped signing. "+
		"Start the other members, or put back its newest data folder and TPM state; if that does not help, run `pawl member rejoin %d`", r.cfg.Member)
}

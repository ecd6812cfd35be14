package replica

import (
	"cmp"
	"crypto/sha256"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/restart"
	"github.com/pawl-bft/pawl/internal/member/signing"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/wormhole"
)

// This file joins package restart to the core and the membership records.

// Waive takes the admins' consent to a restart without some members.
func (r *Replica) Waive(c *roster.Change) error {
	e, err := r.restart.Waive(r.restartView(), c)
	r.restarted(e)
	return cmp.Or(err, r.err)
}

func (r *Replica) stepRestart() {
	if r.err != nil {
		return
	}
	if (ownStream{r}).gap() {
		e, err := r.rejoin.Step(r.now, r.own, r.signing.Mark(), r.core)
		r.fail(err)
		r.out.Merge(e.Out)
		if e.Send != nil {
			r.broadcast(recordEnvelope(wire.Record_KIND_REJOIN, e.Send.Bytes()))
		}
	}
	r.restarted(r.restart.Step(r.restartView()))
}

// restarted carries out the effects of the restart.
func (r *Replica) restarted(e restart.Effects) {
	r.out.Merge(e.Out)
	r.reportDue = r.reportDue || e.Announce
	if e.Save {
		r.records.Pending = r.restart.Stored()
		r.saveRecords()
	}
	if e.Signed {
		r.doubt.carryOut(r.doubt.Lift(r.signing.Mark()))
	}
	if e.Complete != nil {
		r.addRestart(*e.Complete)
	}
}

// receiveRestart takes a completed restart from a peer, and reports whether it was news.
func (r *Replica) receiveRestart(s roster.SignedRestart) (news bool) {
	rs, epoch := r.records, r.epochs.Epoch()
	switch {
	case s.Epoch < epoch:
		// A waived member may have decided the instance that the restart abandons. If that
		// held a rejoin or a change, the member is now in an epoch that the others never had.
		if !r.epochs.EndedByRestart(s.Epoch) && r.epochs.SignersOf(s.Checkpoint.Size+1).Binds(s, r.cfg.Verify) {
			r.fail(restart.Fits(s.Restart, r.core.Decided(), r.log.tree.Checkpoint()))
		}
		return false
	case s.Epoch > epoch:
		// A member that catches up can reach that epoch and its end within one step. The
		// frames that it has by then may decide the abandoned instance, so it cannot wait
		// until it has reported the epoch.
		news = (rs.coming == nil || s.Epoch < rs.coming.Epoch) && rs.Chain.At(s.Checkpoint.Size+1).Binds(s, r.cfg.Verify)
		if news {
			rs.coming = &s
		}
		return news
	}
	return r.addRestart(s)
}

// addRestart stores a completed restart of this epoch, for obeyRestarts to find.
func (r *Replica) addRestart(s roster.SignedRestart) (added bool) {
	added = r.records.AddRestart(s, r.epochs.Epoch(), r.epochs.Roster(), r.cfg.Verify)
	if added {
		r.saveRecords()
	}
	return added
}

// obeyRestarts runs before each step of the core, in replay too. It ends each epoch
// where its restart says, and halts the core or lets it go on.
func (r *Replica) obeyRestarts() {
	for r.err == nil {
		if coming := r.records.coming; coming != nil && coming.Epoch <= r.epochs.Epoch() {
			r.records.coming = nil
			r.addRestart(*coming)
		}
		record, ok := r.records.Restart(r.epochs.Epoch())
		if !ok || record.Instance > r.core.Decided() {
			break
		}
		if err := restart.Fits(record, r.core.Decided(), r.log.tree.Checkpoint()); err != nil {
			r.fail(err)
			return
		}
		r.epochs.Restart(record)
		r.out.Note(step.Warning, "the cluster has restarted after a blackout, at index %d", record.Checkpoint.Size)
		r.core.Abandon()
		r.rebuild(r.core.Snapshot())
	}

	last, limited := r.restart.HaltAt(r.restartView())
	atLimit := limited && last <= r.core.Decided()
	// The others may have waived this member, and completed a later restart than the one
	// that it latched or signed. An epoch has only one, so the member decides up to that.
	if _, completed := r.records.Restart(r.epochs.Epoch()); completed {
		atLimit = false
	}
	// A newcomer must know of all restarts before it replays the log, or a liar could
	// show it votes that decide an abandoned instance. The roster that seats it lists them.
	newcomer := r.newcomer()
	switch halt := atLimit || newcomer; {
	case halt && !r.halted:
		r.core.Halt()
		r.halted = true
	case !halt && r.halted:
		r.rebuild(r.core.Snapshot())
	}
}

// carryRejoin puts a peer's rejoin in the own stream.
func (r *Replica) carryRejoin(peer int, encoded []byte) {
	b, err := atomicbcast.ParseBatch(encoded)
	if err != nil || b.Kind != atomicbcast.Change || !r.decoder.authentic([]*atomicbcast.Batch{b})[0] {
		return
	}
	if !r.mayCarry() || r.core.Lookup(b.BatchHeader).Verdict != atomicbcast.Ordered {
		return
	}
	entries, _ := atomicbcast.BatchEntries(encoded) // It has just parsed.
	for e := range entries {
		if c, ok := r.epochs.OwnRejoin(e.Client, e.Data); ok && c.Member.Number == peer {
			_ = r.core.Submit(b) // If the queue is full, the peer asks again.
		}
	}
}

func (r *Replica) restartView() restart.View {
	stream := ownStream{r}
	gap := stream.state() == signing.Gap
	return restart.View{
		Roster: r.epochs.Roster(), Epoch: r.epochs.Epoch(), Decided: r.core.Decided(), Proven: r.checkpoints.Proven(),
		Head: stream.head().Mark.ID, Counter: r.signing.Mark().ID, Gap: stream.gap(),
		AtRest:  r.own != 0 && !r.transfer.Stranded() && (gap || stream.ready()) && r.disk.durable >= r.core.Decided(),
		Quiet:   gap || r.core.Quiet(),
		Doubted: !r.doubt.Trusted(),
		Log:     restartLog{r},
	}
}

// restartLog implements restart.Log.
type restartLog struct{ r *Replica }

func (l restartLog) Checkpoint() ledger.Checkpoint { return l.r.log.tree.Checkpoint() }

func (l restartLog) Signers() *roster.Roster { return l.r.epochs.SignersOf(l.r.log.tree.Size()) }

func (l restartLog) Holdings() []byte {
	var w codec.Writer
	for _, m := range l.r.intake.group.Members {
		w.Uint(l.r.store.LastPosition(m.Number))
	}
	sum := sha256.Sum256(w)
	return sum[:]
}

func (l restartLog) MayStartAlone(member int, origin wormhole.Mark) bool {
	return l.r.epochs.MayStartAlone(member, origin)
}

package replica

import (
	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/store"
)

// order steps the core, and reports whether it stopped with more to do.
func (r *Replica) order() (more bool) {
	defer func() { r.decoder.advance(r.core) }()
	for range stepDecisions {
		r.obeyRestarts()
		if r.err != nil {
			return false
		}
		fed := r.feed()
		e := r.core.Step(r.now, r.mayDraft())
		r.keep(e)
		if e.Decision != nil {
			r.apply(e.Decision)
			continue
		}
		r.carry(e)
		if !fed && len(e.Read) == 0 {
			return false
		}
	}
	return r.err == nil
}

// carry turns the core's other effects into the replica's.
func (r *Replica) carry(e atomicbcast.Effects) {
	for _, f := range e.Push {
		r.push(FrameEnvelope(f))
	}
	for _, p := range e.Pulls {
		if !r.transfer.Stranded() {
			r.send(p.Holder, pullEnvelope(&wire.Pull{Stream: uint32(p.Sender), First: p.First}))
		}
	}
	r.reportDue = r.reportDue || e.Announce != nil
	if e.Draft != nil {
		r.begin(*e.Draft)
	}
	r.out.Wake(e.Again)
}

// apply carries out a decision: it extends the log, runs the commands, and lets
// any change of membership hold from the next instance.
func (r *Replica) apply(d *atomicbcast.Decision) {
	tree := r.log.tree
	signers, size, before, final := r.epochs.Roster(), tree.Size(), r.epochs.Epoch(), r.epochs.AllJournaled()
	if final {
		r.disk.delaySync(r.now.Add(r.cfg.Timeout / syncDelay))
	}
	r.intake.decided(d, &r.out.Out)
	r.out.Barrier = max(r.out.Barrier, r.barrier.Decided(d, r.own))

	features := len(r.epochs.Features())
	var changes []atomicbcast.Delivery
	for _, b := range d.Batches {
		if b.Verdict != atomicbcast.Ordered || r.err != nil {
			continue
		}
		r.fail(r.store.AppendRun(store.Run{
			First: b.Index, Count: len(b.Leaves),
			Stream: b.Sender, Position: b.Position, Offset: b.Offset, Length: b.Length,
		}))
		r.fail(tree.Append(b.Leaves))
		switch b.Kind {
		case atomicbcast.Command:
			client := r.cfg.ClientName(b.Session.Client)
			r.results.add(b, r.cfg.Application.Apply(app.Command{Index: b.Index, Client: client, Data: b.Data}))
		case atomicbcast.Change:
			changes = append(changes, b)
		case atomicbcast.Plain:
		}
	}
	for i, refusal := range r.epochs.Apply(changes, tree.Size(), &r.out.Out) {
		var result []byte
		if refusal != nil {
			result = []byte(refusal.Error())
		}
		r.results.add(changes[i], result)
	}
	switched := len(r.epochs.Features()) > features
	if switched {
		r.fail(adoptFeatures(r.cfg, r.epochs.Features()))
	}
	if r.err != nil {
		return
	}
	if tree.Size() > size {
		r.checkpoints.Add(d.Instance, tree.Checkpoint(), signers, final && r.finality.backs(d))
	}
	for _, topic := range d.Agreed {
		r.agreements.add(r.core, topic)
	}
	if next := r.epochs.Roster(); next != signers {
		r.records.changedIn = d.Instance
		r.intake.forgetReplaced(signers, next, d.Instance)
	}
	if r.epochs.Epoch() != before {
		r.rebuild(r.core.Snapshot())
	}
	r.out.Decisions, r.advanced = append(r.out.Decisions, d), r.now
	// The first release would replay past a switch, but cannot read the snapshot after it.
	if (r.schedule.due(d, r.cfg.SnapshotInterval) || switched) && r.err == nil && !r.cfg.Store.ReadOnly {
		r.takeSnapshot()
	}
}

// rebuild starts a new core at the last cut, for the current epoch. The frames
// beyond the cut come back to it from the store. Whatever waited for a frame is lost.
func (r *Replica) rebuild(snapshot []byte) {
	group, err := r.epochs.Group()
	r.fail(err)
	if r.err != nil {
		return
	}
	r.own = 0
	if r.epochs.Roster().Seats(r.cfg.Member, r.cfg.Key) {
		r.own = r.epochs.StreamOf(r.cfg.Member)
	}
	core, err := atomicbcast.New(atomicbcast.Config{
		Group: group, Self: r.own, Epoch: r.epochs.Epoch(), Timeout: r.cfg.Timeout, Window: r.cfg.Window, Admit: r.epochs.Admit, Coin: r.cfg.Coin,
	}, snapshot)
	if err != nil {
		r.fail(err)
		return
	}
	r.core, r.halted = core, false
	r.decoder.begin(group, core)
	r.intake.begin(group)
	r.signing.Reread(r.now)
	r.barrier.Dropped()
	for _, p := range r.peers {
		announce(core, p)
	}
	r.out.Reset, r.reportDue = true, true
	r.out.Wake(r.now)
}

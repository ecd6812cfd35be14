package replica

import (
	"errors"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/doubt"
	"github.com/pawl-bft/pawl/internal/member/epoch"
	"github.com/pawl-bft/pawl/internal/member/signing"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/twin"
)

// doubter joins package doubt to the folder, the own stream and the peers. It implements
// doubt.Member.
type doubter struct {
	*doubt.Machine
	r        *Replica
	warnings warnings
}

func newDoubter(r *Replica) (*doubter, error) {
	content, err := readSmallFile(r.folder, doubt.File, &r.out.Out)
	var stored doubt.Stored
	switch damage, damaged := errors.AsType[*store.DamageError](err); {
	case damaged:
		r.out.NoteDamage("%v; the data folder is in doubt until the member has caught up", damage)
		stored.Cause, err = doubt.Old, nil
		if !r.cfg.Store.ReadOnly {
			err = twin.Write(r.folder, doubt.File, stored.Encode())
		}
	case content != nil && err == nil:
		stored, err = doubt.Decode(content)
	}
	return &doubter{Machine: doubt.NewMachine(stored), r: r}, err
}

func (d *doubter) step() {
	r := d.r
	if r.err != nil {
		return
	}
	stream := ownStream{r}
	head, state := stream.head(), stream.state()
	stored := max(head.Position, r.store.LastPosition(r.own))
	v := doubt.View{
		Seated: r.own != 0, Journaled: epoch.Journaled(head.Mark), End: head.Mark.ID + stored - head.Position, Begun: stored > 0,
		Drafting: stream.drafting(), Gap: state == signing.Gap, Mending: r.mending.Holes() > 0 || r.transfer.Stranded(),
		Excused: d.Cause() != doubt.None && r.restart.SignedWithout(r.restartView()),
		Quorum:  consensus.Quorum(len(r.epochs.Roster().Members)), Member: d,
	}
	if state != signing.Asking {
		mark := r.signing.Mark()
		v.Mark, v.AtEnd = &mark, v.Seated && mark.ID == v.End
		if v.Journaled {
			// The frame that was certified last is stored a step before the core reads it.
			unread := stored > head.Position && d.Trusted() && !v.Gap
			v.AtEnd = v.Seated && (v.Drafting || mark == head.Mark || unread)
		}
	}
	mayDraft := d.MayDraft()
	d.carryOut(d.Step(v))
	if d.MayDraft() != mayDraft {
		r.out.Wake(r.now)
	}
}

func (d *doubter) carryOut(e doubt.Effects) {
	r := d.r
	r.out.Merge(e.Out)
	r.reportDue = r.reportDue || e.Announce
	if e.Save && r.err == nil {
		r.fail(twin.Write(r.folder, doubt.File, d.Stored().Encode()))
	}
}

// servesReaders reports whether the folder may be taken to cover all that the member has
// signed. One that has no seat, or is open only for reading, is never compared.
func (d *doubter) servesReaders() bool {
	uncompared := d.r.own == 0 || d.r.cfg.Store.ReadOnly
	return d.Trusted() || (uncompared && d.Cause() == doubt.None)
}

func (d *doubter) Drafted() bool {
	drafts, damage := d.r.store.Drafts(d.r.own)
	return len(drafts) > 0 || damage != nil
}

func (d *doubter) Jump() uint64    { return d.r.cfg.Jump() }
func (d *doubter) Linked() bool    { return len(d.r.peers) > 0 }
func (d *doubter) Decided() uint64 { return d.r.core.Decided() }
func (d *doubter) Durable() uint64 { return d.r.disk.durable }

func (d *doubter) Reports() (reports []*wire.Report) {
	for _, p := range d.r.peers {
		_, seated := d.r.epochs.Roster().Member(p.Number)
		if seated && p.Report != nil {
			reports = append(reports, p.Report)
		}
	}
	return reports
}

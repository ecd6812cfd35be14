package replica

import (
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/rbcast"
)

const (
	evidencePrefix  = "evidence-"
	evidenceVersion = 1
)

func stored(f rbcast.Frame[*atomicbcast.Payload]) store.Frame {
	return store.Frame{Stream: f.Sender, Position: f.Position, Payload: f.Payload.Bytes(), Certificate: f.Certificate.Bytes()}
}

// offer takes a frame from the network. If the core lacks one that the store has
// gone past, the stored copy is damaged, and this one replaces it.
func (r *Replica) offer(v atomicbcast.Frame) {
	f := v.Frame()
	held := f.Position <= r.store.LastPosition(f.Sender)
	if r.transfer.Stranded() || (!held && r.refuses(f.Sender, f.Position)) || !r.core.Streams().Offer(v) {
		return
	}
	r.intake.took(v)
	if held {
		r.mended(v)
	}
}

// feed offers the core the stored frames that it has not seen, and reports
// whether there were any. That is all that recovery takes.
func (r *Replica) feed() (fed bool) {
	if r.transfer.Stranded() {
		return false
	}
	streams, group := r.core.Streams(), r.intake.group
	for _, m := range group.Members {
		for streams.Wants(m.Number) {
			next := streams.Head(m.Number).Position + 1
			if next > r.store.LastPosition(m.Number) || r.mending.Lacks(m.Number, next) {
				break
			}
			f, err := r.store.Frame(m.Number, next)
			if damage, ok := errors.AsType[*store.DamageError](err); ok {
				r.out.Merge(r.mending.Damaged(damage).Out)
				break
			}
			var v atomicbcast.Frame
			if err == nil {
				v, err = r.decoder.open(group, f)
			}
			if err == nil && !streams.Offer(v) {
				err = errors.New("it does not follow the one before")
			}
			if err != nil {
				r.fail(fmt.Errorf("stored frame %d of stream %d: %w", next, m.Number, err))
				return false
			}
			r.intake.took(v)
			fed = true
		}
	}
	return fed
}

// keep stores what the core has read. It copies a frame that convicts its sender to
// where pruning does not reach.
func (r *Replica) keep(e atomicbcast.Effects) {
	for _, v := range e.Read {
		r.intake.read(v, &r.out.Out)
		if f := v.Frame(); f.Position > r.store.LastPosition(f.Sender) && r.err == nil {
			r.fail(r.store.AppendFrame(stored(f)))
		}
	}
	r.out.Read = append(r.out.Read, e.Read...)
	for _, c := range e.Convictions {
		f := stored(c.Evidence.Frame())
		name, content := fmt.Sprint(evidencePrefix, f.Stream), encodeEvidence(f)
		r.out.Note(step.Alarm, "member %d is convicted by its frame %d, which is kept as %s: %v", r.epochs.Stream(f.Stream).Member, f.Position, name, c.Reason)
		r.later(job{run: func() error { return twin.Write(r.folder, name, content) }})
	}
}

func encodeEvidence(f store.Frame) []byte {
	var w codec.Writer
	w.Uint(evidenceVersion)
	w.Int(f.Stream)
	w.Uint(f.Position)
	w.Bytes(f.Certificate)
	w.Bytes(f.Payload)
	return w
}

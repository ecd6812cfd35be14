package replica

import (
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/rbcast"
)

const (
	evidencePrefix  = "evidence-"
	evidenceVersion = 1
)

func stored(f rbcast.Frame[*atomicbcast.Payload]) store.Frame {
	return store.Frame{Stream: f.Sender, Position: f.Position, Payload: f.Payload.Bytes(), Certificate: f.Certificate.Bytes()}
}

func frameEnvelope(f store.Frame, mend bool) wire.Envelope {
	header := &wire.Frame{Stream: uint32(f.Stream), Position: f.Position, Certificate: f.Certificate, Mend: mend}
	return seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Frame{Frame: header}}, f.Payload)
}

// offer takes a frame from the network. If the core lacks one that the store has
// gone past, the stored copy is damaged, and this one replaces it.
func (r *Replica) offer(v atomicbcast.Frame) {
	f := v.Frame()
	if r.transfer.stranded == 0 && r.core.Streams().Offer(v) && f.Position <= r.store.LastPosition(f.Sender) {
		r.mended(v)
	}
}

// feed offers the core the stored frames that it has not seen, and reports
// whether there were any. That is all that recovery takes.
func (r *Replica) feed() (fed bool) {
	if r.transfer.stranded != 0 {
		return false
	}
	streams, group := r.core.Streams(), r.intake.Load().group
	for _, m := range group.Members {
		for streams.Wants(m.Number) {
			next := streams.Head(m.Number).Position + 1
			if next > r.store.LastPosition(m.Number) || r.mender.find(m.Number, next) >= 0 {
				break
			}
			f, err := r.store.Frame(m.Number, next)
			if damage, ok := errors.AsType[*store.DamageError](err); ok {
				r.damaged(damage)
				break
			}
			var v atomicbcast.Frame
			if err == nil {
				v, err = r.open(group, m.Number, next, f.Payload, f.Certificate)
			}
			if err == nil && !streams.Offer(v) {
				err = errors.New("it does not follow the one before")
			}
			if err != nil {
				r.fail(fmt.Errorf("stored frame %d of stream %d: %w", next, m.Number, err))
				return false
			}
			fed = true
		}
	}
	return fed
}

// keep stores what the core has read.
func (r *Replica) keep(e atomicbcast.Effects) {
	for _, v := range e.Read {
		if f := v.Frame(); f.Position > r.store.LastPosition(f.Sender) && r.err == nil {
			r.fail(r.store.AppendFrame(stored(f)))
		}
	}
	r.out.Read = append(r.out.Read, e.Read...)
	for _, c := range e.Convictions {
		r.keepEvidence(c)
	}
}

// keepEvidence copies a convicting frame to where pruning does not reach.
func (r *Replica) keepEvidence(c atomicbcast.Conviction) {
	f := stored(c.Evidence.Frame())
	name := fmt.Sprint(evidencePrefix, f.Stream)
	r.note(Alarm, "member %d is convicted by its frame %d, which is kept as %s: %v", r.seating.member(f.Stream), f.Position, name, c.Reason)
	var w codec.Writer
	w.Uint(evidenceVersion)
	w.Int(f.Stream)
	w.Uint(f.Position)
	w.Bytes(f.Certificate)
	w.Bytes(f.Payload)
	r.later(job{run: func() error { return writeFile(r.fs, name, w) }})
}

// carry turns the core's other effects into the replica's.
func (r *Replica) carry(e atomicbcast.Effects) {
	for _, f := range e.Push {
		r.broadcast(FrameEnvelope(f))
	}
	for _, p := range e.Pulls {
		if r.transfer.stranded == 0 {
			r.pull(p.Holder, &wire.Pull{Stream: uint32(p.Sender), First: p.First})
		}
	}
	r.gossip.due = r.gossip.due || e.Announce != nil
	if e.Draft != nil {
		r.begin(*e.Draft)
	}
	r.wake(e.Again)
}

func (r *Replica) pull(holder int, p *wire.Pull) {
	r.send(holder, seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Pull{Pull: p}}, nil))
}

// servePull reads frames only as fast as the link takes them. So the answer ends
// at the newest frame, and later pushes on the same link follow without a gap.
func (r *Replica) servePull(p *peer, pull *wire.Pull) {
	count := rbcast.PullFrames
	if pull.GetMend() {
		count = min(count, number(pull.GetCount()))
	}
	r.out.Serve = append(r.out.Serve, Answer{To: p.number, Envelopes: func(yield func(wire.Envelope) bool) {
		position := pull.GetFirst()
		for frames, size := 0, 0; frames < count && size < rbcast.PullBytes && position > 0; frames++ {
			f, err := r.store.Frame(number(pull.GetStream()), position)
			if r.log.Inspect(err) != nil || !yield(frameEnvelope(f, pull.GetMend())) {
				return
			}
			size += len(f.Payload)
			if pull.GetMend() {
				position--
			} else {
				position++
			}
		}
	}})
}

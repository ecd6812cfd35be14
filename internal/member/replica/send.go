package replica

import (
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/rbcast"
)

func (r *Replica) send(to int, e wire.Envelope) {
	r.out.Send = append(r.out.Send, Outgoing{To: to, Envelope: e})
}

func (r *Replica) broadcast(e wire.Envelope) {
	for _, p := range r.peers {
		r.send(p.Number, e)
	}
}

// push sends a frame to the peers that can follow the log.
func (r *Replica) push(frame wire.Envelope) {
	for _, p := range r.peers {
		if mayFollow(p, r.epochs.Features()) {
			r.send(p.Number, frame)
		}
	}
}

// seal cannot fail: only invalid UTF-8 makes protobuf refuse a message, and the
// member protocol has no strings.
func seal(header *wire.MemberMessage, body []byte) wire.Envelope {
	e, _ := wire.Seal(header, body)
	return e
}

// FrameEnvelope returns the message that pushes a frame.
func FrameEnvelope(f rbcast.Frame[*atomicbcast.Payload]) wire.Envelope {
	return frameEnvelope(stored(f), false)
}

func frameEnvelope(f store.Frame, mend bool) wire.Envelope {
	header := &wire.Frame{Stream: uint32(f.Stream), Position: f.Position, Certificate: f.Certificate, Mend: mend}
	return seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Frame{Frame: header}}, f.Payload)
}

func pullEnvelope(p *wire.Pull) wire.Envelope {
	return seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Pull{Pull: p}}, nil)
}

func recordEnvelope(kind wire.Record_Kind, body []byte) wire.Envelope {
	return seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Record{Record: &wire.Record{Kind: kind}}}, body)
}

package replica

import (
	"errors"
	"iter"

	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/rbcast"
)

// This file answers peers' requests. An answer is read from the store as it is sent,
// on any goroutine.

// serveFrames reads frames only as fast as the link takes them. So the answer ends
// at the newest frame, and later pushes on the same link follow without a gap.
func serveFrames(l *Log, pull *wire.Pull) iter.Seq[wire.Envelope] {
	count := rbcast.PullFrames
	if pull.GetMend() {
		count = min(count, wire.Int(pull.GetCount()))
	}
	return func(yield func(wire.Envelope) bool) {
		position := pull.GetFirst()
		for frames, size := 0, 0; frames < count && size < rbcast.PullBytes && position > 0; frames++ {
			f, err := l.store.Frame(wire.Int(pull.GetStream()), position)
			if l.Inspect(err) != nil || !yield(frameEnvelope(f, pull.GetMend())) {
				return
			}
			size += len(f.Payload)
			if pull.GetMend() {
				position--
			} else {
				position++
			}
		}
	}
}

func serveOffer(l *Log, instance uint64) iter.Seq[wire.Envelope] {
	return func(yield func(wire.Envelope) bool) {
		m, err := l.store.Manifest(instance)
		vouchers, vouchersErr := l.store.Vouchers(instance)
		if l.Inspect(errors.Join(err, vouchersErr)) == nil {
			offer := &wire.SnapshotOffer{Vouchers: vouchers}
			yield(seal(&wire.MemberMessage{Kind: &wire.MemberMessage_SnapshotOffer{SnapshotOffer: offer}}, m.Bytes()))
		}
	}
}

// serveChunk answers with an empty body if it cannot read the chunk.
func serveChunk(l *Log, c *wire.Chunk) iter.Seq[wire.Envelope] {
	answer := &wire.Chunk{Instance: c.GetInstance(), Index: c.GetIndex()}
	return func(yield func(wire.Envelope) bool) {
		chunk, err := l.store.ReadChunk(answer.GetInstance(), wire.Int(answer.GetIndex()))
		if l.Inspect(err) != nil {
			chunk = nil
		}
		yield(seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Chunk{Chunk: answer}}, chunk))
	}
}

package logsim

import (
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// voice is a liar's stream, once it has taken that away from its replica. The liar
// then says what it likes, when it likes, and its replica only listens.
type voice struct {
	stream int
	// after is the position of the replica's last frame, and frames what follows it.
	after  uint64
	frames []wire.Envelope
}

// say certifies the liar's next frame, and shows it to nobody yet.
func (l *liar) say(votes []atomicbcast.Vote, motions []atomicbcast.Motion, batches ...*atomicbcast.Batch) {
	if stream := l.replica.Stream(); l.voice == nil || l.voice.stream != stream {
		l.voice = &voice{stream: stream, after: l.replica.Store().LastPosition(stream)}
	}
	v := l.voice
	f := frame{Sender: v.stream, Position: v.after + uint64(len(v.frames)) + 1, Payload: atomicbcast.NewPayload(votes, motions, batches)}
	e, _ := l.certify(cluster, f, l.hole.At()) // A wormhole never refuses its own mark.
	v.frames = append(v.frames, e)
	if len(votes) > 0 {
		l.said = votes[len(votes)-1]
	}
}

// unshown returns the frames that the liar has said and a running member lacks.
func (l *liar) unshown(to *host) []wire.Envelope {
	v := l.voice
	if v == nil {
		return nil
	}
	held := max(to.replica.Store().LastPosition(v.stream), v.after) - v.after
	return v.frames[min(held, uint64(len(v.frames))):]
}

// show sends a running member the next few frames that it lacks.
func (l *liar) show(to *host) {
	frames := l.unshown(to)
	for _, e := range frames[:min(len(frames), roundsAhead)] {
		l.peers.Send(l.party, to.party, e)
	}
}

// audience lists the correct members that are up and linked to the liar.
func (l *liar) audience() (hosts []*host) {
	for _, link := range l.links {
		if link.peer.liar == nil && link.peer.replica != nil {
			hosts = append(hosts, link.peer)
		}
	}
	return hosts
}

// every runs do twice a timeout, whenever the liar is up and has a seat.
func (l *liar) every(do func()) {
	l.After(timeout/2, func() {
		if l.replica != nil && l.replica.Stream() != 0 {
			do()
		}
		l.every(do)
	})
}

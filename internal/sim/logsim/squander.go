package logsim

import (
	"slices"
	"strings"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// squander is a way in which liars make the others store what is of no use.
type squander int

const (
	noSquander squander = iota
	// padding fills votes and motions that mean nothing, beside one short true batch.
	padding
	// junk sends large forged batches.
	junk
	// idleInstances sends short forged batches, each of which makes the others vote.
	idleInstances
	// blame has a faulty writer hand batches to a correct member, while the liar orders
	// rivals that make them void.
	blame
)

const (
	// refusals is how often a liar offers a frame before it gives up.
	refusals = 24
	// baits is how often it sets out to blame a correct member.
	baits = 40
	// squanderTurns ends the attempts of a liar whose frames are too short to add up.
	squanderTurns = 100
	// rivals is how many batches each bait makes void.
	rivals = 6
)

// planSquander keeps the run going until the liar has had twice the limit stored, or
// nobody takes its frames any more.
func (l *liar) planSquander() {
	l.owed++
	begin, turns, refused, said := l.Now().Add(l.Between(0, l.Storm()/2)), 0, 0, 0
	most := squanderTurns
	if l.squander == blame {
		most = baits
	}
	var turn func()
	turn = func() {
		turns++
		audience := l.audience()
		switch {
		case l.replica == nil || l.replica.Stream() == 0:
			refused++
		case l.squander == blame:
			l.layBait()
		case slices.ContainsFunc(audience, func(h *host) bool { return len(l.unshown(h)) == 0 }):
			refused, said = 0, said+l.sayInVain()
		default:
			refused++
		}
		for _, h := range audience {
			l.show(h)
		}
		if refused < refusals && said < 2*l.wasteLimit && turns < most {
			l.After(timeout/2, turn)
		} else {
			l.owed--
		}
	}
	l.At(begin, turn)
}

// sayInVain adds a frame to the liar's stream, and returns its length.
func (l *liar) sayInVain() int {
	forged := func(size int) *atomicbcast.Batch {
		return l.batch(cluster, atomicbcast.BatchHeader{Session: atomicbcast.Session{Client: accompliceKey}}, signer(l.key), make([]byte, size))
	}
	switch l.squander {
	case padding:
		l.Count("liar: padding")
		var votes []atomicbcast.Vote
		var motions []atomicbcast.Motion
		for i := range uint64(limit.FrameVotes) {
			m := consensus.Message{Step: consensus.Step{Round: l.said.Round + 1 + i, Phase: consensus.Phase2}, Value: strings.Repeat("x", limit.ValueSize)}
			motion := idleMotion(farEpoch)
			motion.Message = m
			votes, motions = append(votes, atomicbcast.Vote{Instance: l.said.Instance, Message: m}), append(motions, motion)
		}
		l.say(votes, motions, l.invent())
	case junk:
		l.Count("liar: junk")
		l.say(nil, nil, forged(48<<10))
	default:
		l.say(nil, nil, forged(1))
	}
	return len(l.voice.frames[len(l.voice.frames)-1].Body)
}

// layBait has the liar's replica carry a batch of several short messages.
func (l *liar) layBait() {
	session := atomicbcast.Session{Client: accompliceKey, Nonce: l.Rand.Uint64()}
	l.bait = l.oracle.authorize(atomicbcast.BatchHeader{Session: session}, slices.Repeat([][]byte{[]byte("bait")}, rivals)...)
	_, _ = l.replica.Submit(l.bait) // If it is refused, no frame carries it.
	l.wake()
}

// springBait runs when the liar's wormhole is about to certify a payload. If that has
// the bait, the writer hands long messages with the same numbers to a correct member.
func (l *liar) springBait(p *atomicbcast.Payload) {
	if l.bait == nil || !slices.ContainsFunc(p.Batches(), func(b *atomicbcast.Batch) bool { return b.BatchHeader == l.bait.BatchHeader }) {
		return
	}
	victim := l.seated()[0]
	if victim.replica == nil || victim.replica.Coordinator() == victim.number {
		return
	}
	l.Count("liar: rival batches")
	// A batch goes first that loses nothing if the victim's turn comes before the liar's.
	_, _ = victim.replica.Submit(l.invent())
	for sequence := range uint64(rivals) {
		header := atomicbcast.BatchHeader{Session: l.bait.Session, Sequence: sequence}
		_, _ = victim.replica.Submit(l.oracle.authorize(header, make([]byte, l.window.Weight/(rivals+2))))
	}
	victim.step()
}

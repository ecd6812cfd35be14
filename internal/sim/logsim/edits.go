package logsim

import (
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/consensus/bo2fbc"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/sim"
)

const (
	censor = "censor"
	// junkName starts the names that only liars speak in.
	junkName = "junk"
)

// edits are the adversaries that change what a liar's frames say. A fatal one ends
// the stream, or stops it from being read.
var edits = []struct {
	name  string
	fatal bool
	apply func(*liar, *story)
}{
	{"bottom", false, (*liar).refuse},
	{"unjustified", false, (*liar).unjustified},
	{"unendorsable", false, (*liar).unendorsable},
	{censor, false, (*liar).censor},
	{"void-vote", false, (*liar).voteEarly},
	{"forged-batch", false, (*liar).forge},
	{"replay", false, (*liar).replay},
	{"far-round", false, (*liar).farRound},
	{"repeated-id", true, (*liar).repeat},
	{"flood", true, (*liar).flood},
	{"open-names", true, (*liar).openNames},
}

func bottom(instance, round uint64) atomicbcast.Vote {
	return atomicbcast.Vote{Instance: instance, Message: consensus.Message{Step: consensus.Step{Round: round, Phase: consensus.Phase2}, Bottom: true}}
}

func proposal(instance, round uint64, value string) []atomicbcast.Vote {
	return []atomicbcast.Vote{
		{Instance: instance, Message: consensus.Message{Step: consensus.Step{Round: round, Phase: consensus.Phase1}, Value: value}},
		{Instance: instance, Message: consensus.Message{Step: consensus.Step{Round: round, Phase: consensus.Phase2}, Value: value}},
	}
}

func (t *story) proposes() bool { return len(t.votes) == 2 && t.votes[0].Phase == consensus.Phase1 }

func (t *story) propose(value string) {
	t.votes = proposal(t.votes[0].Instance, t.votes[0].Round, value)
}

// add appends votes, if that does not convict the liar.
func (l *liar) add(t *story, votes ...atomicbcast.Vote) {
	if follows(votes[0], l.said) && (len(t.votes) == 0 || follows(votes[0], t.votes[len(t.votes)-1])) {
		t.votes = append(t.votes, votes...)
	}
}

// cut covers all that the liar holds, and the frame that it is making.
func (l *liar) cut(t *story) (cut atomicbcast.Cut, own int) {
	for i, stream := range l.replica.Streams() {
		cut = append(cut, l.replica.Store().LastPosition(stream))
		if stream == t.Sender {
			own, cut[i] = i, t.Position
		}
	}
	return cut, own
}

// invent makes a batch of a faulty client that may write.
func (l *liar) invent() *atomicbcast.Batch {
	l.inventions--
	session := atomicbcast.Session{Client: accompliceKey, Nonce: l.Rand.Uint64()}
	return l.oracle.authorize(atomicbcast.BatchHeader{Session: session}, []byte("noise"))
}

func (l *liar) refuse(t *story) {
	for i, v := range t.votes {
		if v.Phase == consensus.Phase2 {
			t.votes[i] = bottom(v.Instance, v.Round)
		}
	}
	for i, m := range t.motions {
		if m.Phase == consensus.Phase2 {
			t.motions[i].Message = consensus.Message{Step: m.Step, Bottom: true}
		}
	}
}

// unjustified fails others' rounds, and proposes afresh in the next whatever the
// votes allow.
func (l *liar) unjustified(t *story) {
	for i, m := range t.motions {
		if !m.Bottom {
			t.motions[i].Value = sim.Pick(l.World, bo2fbc.Zero, bo2fbc.One)
			for _, topic := range l.topics {
				if topic.Topic == m.Topic && m.Phase == consensus.Phase1 {
					topic.proposed = append(topic.proposed, t.motions[i].Value)
				}
			}
		}
	}
	if len(t.votes) == 0 {
		return
	}
	cut, own := l.cut(t)
	last := t.votes[len(t.votes)-1]
	if t.proposes() {
		t.propose(cut.Value())
	} else if l.Chance(0.5) {
		t.votes[len(t.votes)-1] = bottom(last.Instance, last.Round)
	}
	if int((last.Instance+last.Round-1)%uint64(len(cut))) == own {
		l.add(t, proposal(last.Instance, last.Round+1, cut.Value())...)
	}
}

func (l *liar) unendorsable(t *story) {
	if !t.proposes() {
		return
	}
	cut, _ := l.cut(t)
	switch i := l.Rand.IntN(len(cut)); l.Rand.IntN(4) {
	case 0:
		cut[i] += sim.Pick[uint64](l.World, 3, 1<<62)
	case 1:
		cut[i] = 0
	case 2:
		cut = cut[:i]
	default:
		t.propose(l.oracle.cuts[t.status.Decided])
		return
	}
	t.propose(cut.Value())
}

// censor orders only its accomplice's batches, and refuses all other cuts.
func (l *liar) censor(t *story) {
	cut, own := l.cut(t)
	last, err := atomicbcast.ParseCut(l.oracle.cuts[t.status.Decided], len(cut))
	if t.status.Decided == 0 {
		last, err = make(atomicbcast.Cut, len(cut)), nil
	}
	if !t.proposes() || err != nil {
		l.refuse(t)
		return
	}
	last[own], t.batches = t.Position, []*atomicbcast.Batch{l.invent()}
	t.propose(last.Value())
}

// voteEarly speaks in the next instance, in a frame that this one's cut is likely
// to cover. A member that starts from a snapshot of that cut never sees the frame.
func (l *liar) voteEarly(t *story) {
	cut, own := l.cut(t)
	next := t.status.Decided + 2
	if l.inventions <= 0 || !follows(bottom(next, 1), l.said) {
		return
	}
	if int((next-1)%uint64(len(cut))) != own {
		next++
	}
	if int((next-1)%uint64(len(cut))) != own {
		if l.Chance(0.3) {
			l.add(t, bottom(t.status.Decided+2, 1))
		}
		return
	}
	// It guesses how far the streams will have come by then.
	for i := range cut {
		cut[i] += next - t.status.Decided - 1 + l.Rand.Uint64N(2)
	}
	cut[own] = t.Position
	l.add(t, proposal(next, 1, cut.Value())...)
	t.batches = append(t.batches, l.invent())
}

// forge puts words into a correct client's mouth, orders for a stranger, and
// equivocates as a faulty client.
func (l *liar) forge(t *story) {
	l.inventions--
	if l.inventions < 0 {
		return
	}
	victim := sim.Pick(l.World, l.clients...)
	header := atomicbcast.BatchHeader{Session: victim.session, Sequence: l.oracle.next[victim.session]}
	stranger := atomicbcast.BatchHeader{Session: atomicbcast.Session{Client: strangerKey}}
	own := atomicbcast.BatchHeader{Session: atomicbcast.Session{Client: l.key}, Kind: atomicbcast.Change}
	twice := atomicbcast.BatchHeader{Session: atomicbcast.Session{Client: accompliceKey}, Sequence: l.Rand.Uint64N(4)}
	t.batches = append(t.batches,
		l.batch(cluster, header, signer(l.key), []byte("forged")),
		l.batch(cluster, stranger, signer(strangerKey), []byte("unlisted")),
		l.batch(cluster, own, signer(l.key), []byte("no rejoin")),
		l.oracle.authorize(twice, []byte("this"), []byte("and more")),
		l.oracle.authorize(twice, []byte("that")))
}

// replay repeats batches in any order, and brings one from another cluster.
func (l *liar) replay(t *story) {
	l.inventions--
	if l.inventions < 0 {
		return
	}
	victim := sim.Pick(l.World, l.clients...)
	header := atomicbcast.BatchHeader{Session: victim.session, Sequence: l.oracle.next[victim.session]}
	t.batches = append(t.batches, l.batch(otherCluster, header, signer(victim.session.Client), []byte("elsewhere")))
	if known := slices.Concat(l.seen, victim.unacknowledged); len(known) > 0 {
		t.batches = append(t.batches, sim.Pick(l.World, known...), sim.Pick(l.World, known...))
	}
}

// farRound goes far ahead in an instance that is about to begin, with a frame
// after it that the others must read either all or none.
func (l *liar) farRound(t *story) {
	if l.inventions > 0 && l.Chance(0.5) {
		l.add(t, bottom(t.status.Decided+1+l.Rand.Uint64N(3), sim.Pick[uint64](l.World, 3, 4, 1<<63)))
		t.sequel = append(t.sequel, atomicbcast.NewPayload(nil, nil, []*atomicbcast.Batch{l.invent()}))
	}
}

func (l *liar) repeat(t *story) {
	switch {
	case len(t.motions) > 0:
		t.motions = append(t.motions, t.motions[0])
	case l.said.Instance > 0 && l.Chance(0.8):
		t.votes = []atomicbcast.Vote{bottom(l.said.Instance, l.said.Round)}
	default:
		t.sequel = append(t.sequel, atomicbcast.ParsePayload([]byte("no payload")))
	}
}

func (l *liar) flood(t *story) {
	instance := max(l.said.Instance, t.status.Decided+1)
	for range 12 {
		instance += sim.Pick[uint64](l.World, 1, 4, limit.WindowInstances)
		t.sequel = append(t.sequel, atomicbcast.NewPayload([]atomicbcast.Vote{bottom(instance, 1)}, nil, nil))
	}
}

func (l *liar) openNames(t *story) {
	for range limit.OpenAgreements/limit.FrameVotes + 2 {
		motions := make([]atomicbcast.Motion, limit.FrameVotes)
		for i := range motions {
			l.names++
			topic := atomicbcast.Topic{Protocol: atomicbcast.MR, Name: fmt.Sprintf("%s%d.%d", junkName, l.number, l.names)}
			motions[i] = atomicbcast.Motion{Epoch: t.status.Epoch, Topic: topic, Message: bottom(0, 1).Message}
		}
		t.sequel = append(t.sequel, atomicbcast.NewPayload(nil, motions, nil))
	}
}

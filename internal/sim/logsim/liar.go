package logsim

import (
	"cmp"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/signing"
	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// The adversaries that are not in the table of edits.
const (
	mute          = "mute"
	selective     = "selective"
	slow          = "slow"
	hiddenFrame   = "hidden-frame"
	recertify     = "recertify"
	falseHoldings = "false-holdings"
	falseChunks   = "false-chunks"
	falseReplies  = "false-replies"
	garbage       = "garbage"
	// Each of these follows one plan through a run.
	falseRestart       = "false-restart"
	withheldSignatures = "withheld-signatures"
	waste              = "waste"
	// random does each of the others now and then.
	random = "random"
)

func adversaries() []string {
	names := []string{sim.Honest, blackout, mute, selective, slow}
	for _, e := range edits {
		names = append(names, e.name)
	}
	return append(names, hiddenFrame, recertify, falseHoldings, falseChunks, falseReplies, garbage, falseSupport,
		falseManifests, wrongApplication, falseFolder, falseRestart, withheldSignatures, waste, random)
}

// liar runs a true replica, which keeps it up to date and tells it what a correct
// member would say. It then has its wormhole certify something else.
type liar struct {
	*host
	// honest is how many more drafts it lets pass before an offence that ends its
	// stream, and inventions how many more batches it may make up.
	honest, inventions int
	// said is its last vote, which later ones must follow.
	said atomicbcast.Vote
	// seen holds the clients' batches that have come its way.
	seen []*atomicbcast.Batch
	// shunned lists the parties that it sends nothing, when it is selective.
	shunned []int
	names   int
	// oldOffer is the first snapshot that it ever offered.
	oldOffer *wire.Envelope
	// voice is nil while its replica writes its stream.
	voice *voice

	// report is its replica's latest, and heard that of each correct party.
	report *wire.Report
	heard  map[int]*wire.Report
	// archive holds the frames that it keeps for a newcomer, and briefings counts how
	// often it has sent them.
	archive   []wire.Envelope
	briefings int
	// bait is its latest batch that is to make a correct member's void.
	bait *atomicbcast.Batch
}

func newLiar(h *host) *liar {
	l := &liar{host: h, honest: h.Rand.IntN(8), inventions: 8, shunned: h.Choose(h.Rand.IntN(h.Nodes)), heard: map[int]*wire.Report{}}
	if l.plot != nil {
		l.every(l.scheme)
	}
	if l.squander != noSquander {
		l.planSquander()
	}
	return l
}

// conspire draws the plans that all liars of a run share.
func (r *run) conspire() {
	follows := func(adversary string) bool {
		return r.Adversary == adversary || (r.Adversary == random && r.Chance(0.15))
	}
	if follows(falseRestart) {
		r.plot = r.drawPlot()
	}
	if follows(withheldSignatures) {
		r.withholding = r.drawWithholding()
	}
	if follows(waste) {
		r.squander = sim.Pick(r.World, padding, padding, junk, idleInstances, blame, blame)
	}
}

// does reports whether the liar misbehaves in that way on this occasion.
func (l *liar) does(adversary string) bool {
	return l.Adversary == adversary || (l.Adversary == random && l.Chance(0.1))
}

// strikes is does, for an offence after which the liar can say no more.
func (l *liar) strikes(adversary string) bool {
	return l.honest < 0 && l.does(adversary) && (l.Adversary != random || l.Chance(0.3))
}

// story is what the liar will have certified in place of one draft.
type story struct {
	frame
	status  replica.Status
	votes   []atomicbcast.Vote
	motions []atomicbcast.Motion
	batches []*atomicbcast.Batch
	// sequel follows in frames of its own.
	sequel []*atomicbcast.Payload
}

// intercept reports whether the liar has dealt with a request to its wormhole.
func (l *liar) intercept(s signing.Request) bool {
	l.honest--
	if l.voice != nil || (l.Adversary == mute && l.honest < 4) {
		// It still gossips and serves, which must not pass for taking part.
		return true
	}
	f, ok := l.draft(s.Digest)
	if !ok || s.After != l.hole.At() {
		return false
	}
	p := f.Payload
	l.springBait(p)
	if l.hides(p) {
		return true
	}
	t := &story{frame: f, status: l.replica.Status(), votes: slices.Clone(p.Votes()), motions: slices.Clone(p.Motions()), batches: p.Batches()}
	t.votes = slices.DeleteFunc(t.votes, func(v atomicbcast.Vote) bool { return !follows(v, l.said) })
	for _, e := range edits {
		if (e.fatal && l.strikes(e.name)) || (!e.fatal && l.does(e.name)) {
			e.apply(l, t)
		}
	}
	payloads := t.sequel
	if len(t.votes)+len(t.motions)+len(t.batches) > 0 {
		payloads = slices.Insert(payloads, 0, atomicbcast.NewPayload(t.votes, t.motions, t.batches))
	}
	if len(t.votes) > 0 {
		l.said = t.votes[len(t.votes)-1]
	}
	hides, doubles := l.strikes(hiddenFrame), l.does(recertify) && l.hole.Journaled()
	if len(payloads) == 1 && payloads[0].Sum() == p.Sum() && !hides && !doubles {
		return false
	}
	l.tell(f, payloads, hides, doubles)
	return true
}

func follows(v, before atomicbcast.Vote) bool {
	return cmp.Or(cmp.Compare(v.Instance, before.Instance), v.Compare(before.Step)) > 0
}

// tell broadcasts the payloads from the place of f on. The own replica hears that
// its wormhole has moved, and then reads them like any other member.
func (l *liar) tell(f frame, payloads []*atomicbcast.Payload, hides, doubles bool) {
	member := l.replica
	if len(payloads) == 0 {
		l.later(timeout, func() { member.Certified(wormhole.Certificate{}, 0, wormhole.ErrDiverged) })
		return
	}
	member.Certified(wormhole.Certificate{}, 0, wormhole.ErrDiverged)
	member.Connected(l.number)
	for _, f.Payload = range payloads {
		before := l.hole.At()
		this, _ := l.certify(cluster, f, before)
		that := this
		switch {
		case hides:
			that, hides = l.rival(f, before), false
		case doubles:
			l.Count("liar: recertified")
			l.hole.Burn(l.Rand.Uint64N(3))
			that, _ = l.certify(cluster, f, before)
		}
		for _, to := range l.links {
			l.send(to.peer.number, sim.Pick(l.World, this, that))
		}
		if m, err := member.Decode(this); err == nil {
			member.Receive(l.number, m)
		}
		f.Position++
	}
	member.Disconnected(l.number)
}

// rival is a second frame for the place of f. If the wormhole will not go back,
// it comes after a gap, or belongs to another cluster.
func (l *liar) rival(f frame, before wormhole.Mark) wire.Envelope {
	l.Count("liar: rival frame")
	f.Payload = atomicbcast.NewPayload(nil, nil, []*atomicbcast.Batch{l.invent()})
	e, ok := l.certify(cluster, f, before)
	if !ok {
		e, _ = l.certify(sim.Pick(l.World, cluster, cluster, otherCluster), f, l.hole.At())
	}
	return e
}

func (l *liar) certify(id [32]byte, f frame, after wormhole.Mark) (wire.Envelope, bool) {
	cert, err := l.hole.Certify(after, rbcast.Group{Cluster: id}.Digest(f.Sender, f.Position, f.Payload))
	f.Certificate = cert
	return replica.FrameEnvelope(f), err == nil
}

// draft returns the frame that the replica has asked the wormhole to certify.
func (l *liar) draft(digest [32]byte) (frame, bool) {
	stream := l.replica.Stream()
	drafts, _ := l.replica.Store().Drafts(stream) // One that cannot be read is not found.
	for _, d := range drafts {
		if p := atomicbcast.ParsePayload(d.Payload); (rbcast.Group{Cluster: cluster}).Digest(stream, d.Position, p) == digest {
			return frame{Sender: stream, Position: d.Position, Payload: p}, true
		}
	}
	return frame{}, false
}

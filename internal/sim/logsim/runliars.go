package logsim

import (
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/epoch"
	"github.com/pawl-bft/pawl/internal/member/express"
	"github.com/pawl-bft/pawl/internal/member/express/chain"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/sim"
)

// The adversaries that attack express runs. All of them sign and lock every block at
// once, and all close with as low a proof as they can.
const (
	// twoStories leads some members down a chain of its own.
	twoStories = "two-stories"
	// badBlocks leads with blocks that break a rule, and serves false ones to who pulls.
	badBlocks = "bad-blocks"
	// withheldAcks keeps its locks from some members, and later its haves too. So only the
	// others get the last proofs.
	withheldAcks = "withheld-acks"
	// hiddenProofs keeps its haves from all, and shows the proofs that only it can make to
	// some, or in its closing.
	hiddenProofs = "hidden-proofs"
	// falseClosings closes early, twice, or with a proof that is forged or another run's.
	falseClosings = "false-closings"
	// flapping breaks its links in every run.
	flapping = "flapping"
)

var runAdversaries = []string{twoStories, badBlocks, withheldAcks, hiddenProofs, falseClosings, flapping}

// runLiar is what a liar keeps of the runs.
type runLiar struct {
	// bides is set while it behaves, to let the first run open.
	bides bool
	// turnsAfter is how many blocks of each run it lets pass.
	turnsAfter uint64

	// runName is the latest that it has seen, and blocks holds that run's in order.
	runName chain.Name
	blocks  []*chain.Block
	// second is the tip of the second story, or nil.
	second *chain.Block
	// haves holds the correct members' signatures, by block and member.
	haves map[uint64]map[int]chain.Signature
	// stale is a valid proof from an earlier run.
	stale chain.Proof
}

func (l *liar) attacksRuns() bool {
	return l.hasExpress() && (l.Adversary == random || l.plot != nil || slices.Contains(runAdversaries, l.Adversary))
}

func (l *liar) planRuns() {
	l.bides, l.turnsAfter = slices.Contains(runAdversaries, l.Adversary) || l.Chance(0.6), sim.Pick[uint64](l.World, 0, 1, 2, 4, 7)
	l.every(func() {
		open := l.replica.Express().State == express.Open
		l.bides = l.bides && !open
		if open && l.does(flapping) && l.Chance(0.5) {
			l.Count("liar: flap")
			l.flap()
		}
	})
}

// turned reports whether the liar has seen enough of this run to strike.
func (l *liar) turned() bool { return uint64(len(l.blocks)) > l.turnsAfter }

func (l *liar) enterRun(name chain.Name) {
	if name.After > l.runName.After {
		if p := l.bestProof(); p.Number > 0 {
			l.stale = p
		}
		l.runLiar = runLiar{turnsAfter: l.turnsAfter, runName: name, stale: l.stale, haves: map[uint64]map[int]chain.Signature{}}
	}
}

func parseBlock(m *wire.MemberMessage, body []byte) *chain.Block {
	f := m.GetFrame()
	if f.GetStream() != chain.Stream {
		return nil
	}
	trusting := func(batches []*atomicbcast.Batch) []bool { return slices.Repeat([]bool{true}, len(batches)) }
	b, _ := chain.ParseBlock(f.GetPosition(), f.GetCertificate(), body, trusting) // It is nil if it does not parse.
	return b
}

// overhearRun lets the liar learn of blocks and haves.
func (l *liar) overhearRun(from *host, m *wire.MemberMessage, body []byte) {
	if b := parseBlock(m, body); b != nil {
		l.saw(b)
	}
	a, err := chain.ParseAck(body)
	if m.GetAck() == nil || err != nil {
		return
	}
	l.enterRun(a.Run)
	for i, have := range a.Haves {
		number := a.First + uint64(i)
		if a.Run == l.runName && l.haves[number] == nil {
			l.haves[number] = map[int]chain.Signature{}
		}
		if a.Run == l.runName {
			l.haves[number][from.number] = have
		}
	}
}

// saw signs and locks a new block for all, whatever the own replica makes of it.
func (l *liar) saw(b *chain.Block) {
	l.enterRun(b.Run)
	if b.Run != l.runName || (len(l.blocks) > 0 && b.Number <= l.blocks[len(l.blocks)-1].Number) {
		return
	}
	l.blocks = append(l.blocks, b)
	for _, to := range l.audience() {
		l.later(l.Between(sim.Latency, 2*sim.Latency), func() { l.send(to.number, l.ackOf(b)) })
	}
}

func (l *liar) ackOf(b *chain.Block) wire.Envelope {
	have := chain.Signature(signer(l.key)(chain.HaveStatement(cluster, b.Run, b.Point)))
	return ackEnvelope(chain.Ack{Run: b.Run, First: b.Number, Haves: []chain.Signature{have}, Lock: b.Point})
}

func ackEnvelope(a chain.Ack) wire.Envelope {
	return seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Ack{Ack: &wire.Ack{}}}, a.Bytes())
}

// bestProof returns the highest that the liars can make together.
func (l *liar) bestProof() chain.Proof {
	for _, b := range slices.Backward(l.blocks) {
		p := chain.Proof{Point: b.Point}
		for _, m := range l.replica.Roster().Members {
			have, signed := l.haves[b.Number][m.Number]
			if l.hostOf(m).liar != nil {
				have, signed = chain.Signature(signer(m.Key)(chain.HaveStatement(cluster, b.Run, b.Point))), true
			}
			if signed {
				p.Haves = append(p.Haves, have)
			}
		}
		if len(p.Haves) == len(l.replica.Roster().Members) {
			return p
		}
	}
	return chain.Proof{}
}

// forgedProof is for a block that does not exist, and lacks the correct members' signatures.
func (l *liar) forgedProof(run chain.Name) chain.Proof {
	p := chain.Proof{Point: chain.Point{Number: l.replica.Express().Blocks + 1 + l.Rand.Uint64N(3), Hash: chain.Hash{1}}}
	for range l.replica.Roster().Members {
		p.Haves = append(p.Haves, chain.Signature(signer(l.key)(chain.HaveStatement(cluster, run, p.Point))))
	}
	return p
}

// tamperWithRun returns what the liar sends in place of a message of a run, if anything.
func (l *liar) tamperWithRun(to *host, m *wire.MemberMessage, e wire.Envelope) (wire.Envelope, bool) {
	shunned := slices.Contains(l.shunned, to.party)
	if b := parseBlock(m, e.Body); b != nil {
		served := l.replica.Express().State != express.Open || m.GetFrame().GetMend()
		if !served {
			l.saw(b)
		}
		switch {
		case served && l.does(badBlocks):
			l.Count("liar: false block served")
			b = chain.NewBlock(b.Run, chain.Point{Number: b.Number - 1, Hash: b.Parent}, b.Milestone, []*atomicbcast.Batch{l.invent()})
			m.GetFrame().Certificate = b.Header()
			return seal(m, b.Payload.Bytes()), true
		case !served && l.turned() && l.does(badBlocks):
			return replica.BlockEnvelope(l.badBlock(b)), true
		case !served && l.turned() && shunned && l.does(twoStories):
			return replica.BlockEnvelope(l.secondStory(to, b)), true
		}
	}
	if report := m.GetReport(); report != nil && l.runName.After > 0 && (l.does(hiddenProofs) || l.plotting()) {
		proof := sim.Pick(l.World, l.bestProof(), l.bestProof(), l.forgedProof(l.runName))
		report.Proof = nil
		if !shunned && l.Chance(0.5) {
			l.Count("liar: proof shown to some")
			report.Proof = chain.Remark{Kind: chain.Attestation, Run: l.runName, Proof: proof}.Bytes()
		}
		return seal(m, e.Body), true
	}
	a, err := chain.ParseAck(e.Body)
	if m.GetAck() == nil || err != nil || !l.turned() {
		return e, true
	}
	switch {
	case l.does(hiddenProofs) || l.plotting():
		a.Haves = nil
	case shunned && l.does(withheldAcks):
		l.Count("liar: ack withheld")
		a.Lock = chain.Point{}
		if l.turnsAfter%2 == 0 {
			a.Haves = nil
		}
	case l.second != nil && (l.does(badBlocks) || (shunned && l.does(twoStories))):
		return e, false
	}
	return ackEnvelope(a), true
}

// secondStory returns the block that the shunned get in the place of b.
func (l *liar) secondStory(to *host, b *chain.Block) *chain.Block {
	if l.second == nil || l.second.Number < b.Number {
		parent := chain.Point{Number: b.Number - 1, Hash: b.Parent}
		if l.second != nil {
			parent = l.second.Point
		}
		l.Count("liar: second story")
		l.second = chain.NewBlock(b.Run, parent, b.Milestone, []*atomicbcast.Batch{l.invent()})
	}
	rival := l.second
	l.later(2*sim.Latency, func() { l.peers.Send(l.party, to.party, l.ackOf(rival)) })
	return rival
}

// badBlock returns one in the place of b, the same for all, that no member may sign.
func (l *liar) badBlock(b *chain.Block) *chain.Block {
	if l.second != nil && l.second.Number == b.Number {
		return l.second
	}
	l.Count("liar: bad block")
	parent, batches := chain.Point{Number: b.Number - 1, Hash: b.Parent}, b.Payload.Batches()
	switch victim := sim.Pick(l.World, l.clients...); l.Rand.IntN(4) {
	case 0:
		header := atomicbcast.BatchHeader{Session: victim.session, Sequence: l.oracle.next[victim.session]}
		batches = []*atomicbcast.Batch{l.batch(cluster, header, signer(l.key), []byte("forged"))}
	case 1:
		batches = []*atomicbcast.Batch{l.rejoinBatch()}
	case 2:
		parent.Hash[0]++
	default:
		// This one breaks no rule at once. It wastes room, and censors what was passed.
		batches = slices.Repeat([]*atomicbcast.Batch{l.batch(cluster, atomicbcast.BatchHeader{Session: atomicbcast.Session{Client: strangerKey}}, signer(strangerKey), make([]byte, 1<<10))}, 3)
	}
	l.second = chain.NewBlock(b.Run, parent, b.Milestone, batches)
	rival := l.second
	for _, to := range l.audience() {
		l.later(2*sim.Latency, func() { l.peers.Send(l.party, to.party, l.ackOf(rival)) })
	}
	return rival
}

// rejoinBatch would begin a new epoch, if the liar has no journal.
func (l *liar) rejoinBatch() *atomicbcast.Batch {
	header := atomicbcast.BatchHeader{Session: atomicbcast.Session{Client: l.key, Nonce: l.Rand.Uint64()}, Kind: atomicbcast.Change}
	return l.batch(cluster, header, signer(l.key), epoch.Rejoin(l.number, l.replica.Stream(), l.hole.At()).Bytes())
}

// misremark changes what the liar says about a run in its stream.
func (l *liar) misremark(t *story, p *atomicbcast.Payload) {
	remark, ok := chain.RemarkIn(p)
	if !ok || l.bides {
		return
	}
	closing := chain.Remark{Kind: chain.Closing, Run: remark.Run}
	switch lies := l.does(falseClosings); {
	case remark.Kind == chain.Ready && lies && l.Chance(0.3):
		// It closes the run before that has opened, for each instance that may open it.
		for ahead := range uint64(4) {
			closing.Run.After = t.status.Decided + 1 + ahead
			t.sequel = append(t.sequel, atomicbcast.NewPayload(nil, closing.Motions(), nil))
		}
		l.Count("liar: early closing")
		return
	case remark.Kind == chain.Ready || remark.Kind == chain.Attestation:
		return
	case lies:
		l.Count("liar: false closing")
		closing.Proof = sim.Pick(l.World, l.forgedProof(remark.Run), l.stale, chain.Proof{})
		second := chain.Remark{Kind: chain.Closing, Run: remark.Run, Proof: l.bestProof()}
		t.sequel = append(t.sequel, atomicbcast.NewPayload(nil, second.Motions(), nil))
	case l.does(hiddenProofs) && l.Chance(0.5):
		l.Count("liar: closing with a hidden proof")
		closing.Proof = l.bestProof()
	default:
		l.Count("liar: low closing")
	}
	t.motions = closing.Motions()
}

// censors reports whether the liar, as the leader, drops batches that a member passes to it.
func (l *liar) censors(e wire.Envelope) bool {
	var m wire.MemberMessage
	return l.hasExpress() && proto.Unmarshal(e.Header, &m) == nil && m.GetPass() != nil && l.does(censor)
}

package pbftsim

import (
	"crypto/sha256"
	"math"
	"slices"

	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
	"github.com/pawl-bft/pawl/internal/kv"
	"github.com/pawl-bft/pawl/internal/sim"
)

const (
	silent     = "silent"
	equivocate = "equivocate"
	twins      = "twins"
	forgeState = "forge-state"
	forgeView  = "forge-view"
	censor     = "censor"
	flood      = "flood"
)

// liar rewrites what a correct replica sends, and signs it again.
type liar struct {
	*run
	number int
	keys   keys
	// side has those who are told the other story.
	side []int
	// batches has those that it has seen, as material for false ones.
	batches [][]byte
	// told has the batch that the side was given for a sequence number.
	told map[uint64]wire.Digest
}

func (r *run) addLiar(number int) {
	l := &liar{
		run: r, number: number, keys: keys(number), side: r.Choose(1 + r.Rand.IntN(r.Nodes-1)),
		batches: [][]byte{wire.EncodeBatch(nil)}, told: map[uint64]wire.Digest{},
	}
	lies := map[string][]func(int, wire.Message) []wire.Message{
		silent: {l.fallSilent}, equivocate: {l.equivocate}, forgeState: {l.forgeState},
		forgeView: {l.forgeView}, censor: {l.censor}, flood: {l.flood},
		twins: {l.speakTo(true), l.speakTo(false)},
	}
	for _, lie := range lies[r.Adversary] {
		party := r.group.Add(number, r.newReplica(number, kv.New()))
		party.Faulty = true
		party.Tamper = func(to int, message []byte) (instead [][]byte) {
			m, _ := wire.Decode(message)
			for _, m := range lie(to, m) {
				instead = append(instead, wire.Encode(m))
			}
			return instead
		}
		if r.Adversary == silent || r.Chance(0.2) {
			r.After(r.Between(0, r.Storm()+timeout/4), party.Crash)
		}
	}
}

func (l *liar) onSide(to int) bool { return slices.Contains(l.side, to) }

func (l *liar) fallSilent(to int, m wire.Message) []wire.Message {
	if l.onSide(to) && l.Chance(0.5) {
		return nil
	}
	return []wire.Message{m}
}

func (l *liar) speakTo(side bool) func(int, wire.Message) []wire.Message {
	return func(to int, m wire.Message) []wire.Message {
		if l.onSide(to) != side {
			return nil
		}
		return []wire.Message{m}
	}
}

func (l *liar) prepare(v wire.Vote) wire.Prepare {
	return wire.Prepare{Vote: v, Signature: l.keys.sign(wire.Prepare{Vote: v})}
}

func (l *liar) withBatch(m wire.PrePrepare, batch []byte) wire.PrePrepare {
	m.Digest = sha256.Sum256(batch)
	return wire.PrePrepare{Prepare: l.prepare(m.Vote), Batch: batch}
}

// equivocate gives the side other batches, also where a new view has fixed them,
// and backs both stories with its votes.
func (l *liar) equivocate(to int, m wire.Message) []wire.Message {
	switch m := m.(type) {
	case wire.PrePrepare:
		if l.batches = append(l.batches, m.Batch); l.onSide(to) {
			if _, ok := l.told[m.Sequence]; !ok {
				l.told[m.Sequence] = sha256.Sum256(sim.Pick(l.World, l.batches...))
			}
			i := slices.IndexFunc(l.batches, func(b []byte) bool { return sha256.Sum256(b) == l.told[m.Sequence] })
			m = l.withBatch(m, l.batches[i])
			l.Count("liar: rival batch")
		}
		return []wire.Message{m, wire.Commit{Vote: m.Vote}}
	case wire.Prepare:
		if l.onSide(to) {
			m.Digest = null
		}
		return []wire.Message{l.prepare(m.Vote), wire.Commit{Vote: m.Vote}}
	}
	return []wire.Message{m}
}

func (l *liar) forgeState(_ int, m wire.Message) []wire.Message {
	switch m := m.(type) {
	case wire.Reply:
		m.Result = kv.Result{Value: []byte("forged")}.Bytes()
		return []wire.Message{m, m}
	case wire.Checkpoint:
		m.Digest[0]++
		m.Signature = l.keys.sign(wire.Checkpoint{Point: m.Point})
		alone := slices.Repeat([]wire.Signature{{Replica: l.number, Bytes: m.Signature}}, sim.Pick(l.World, 1, l.Nodes))
		return []wire.Message{m, wire.Stable{Point: m.Point, Signatures: alone}}
	case wire.Status:
		return []wire.Message{m, wire.Decided{Sequence: m.Executed + 1, Batch: l.batches[0]}}
	case wire.Manifest:
		if l.Chance(0.3) {
			l.Count("liar: false manifest")
			m.Chunks = []wire.Digest{null}
		}
		return []wire.Message{m}
	case wire.Chunk:
		l.Count("liar: false chunk")
		m.Data = slices.Clone(m.Data)
		m.Data[len(m.Data)-1]++
		return []wire.Message{m}
	}
	return []wire.Message{m}
}

// forgeView hides or invents what was prepared, and as primary leaves gaps and
// starts views that lack a quorum or break their own word.
func (l *liar) forgeView(_ int, m wire.Message) []wire.Message {
	switch m := m.(type) {
	case wire.ViewChange:
		return []wire.Message{l.forgeChange(m)}
	case wire.NewView:
		for i, change := range m.Changes {
			if change.Replica == l.number {
				m.Changes[i] = l.forgeChange(change)
			}
		}
		if l.Chance(0.3) {
			m.Changes = slices.DeleteFunc(m.Changes, func(c wire.ViewChange) bool { return len(c.Prepared) > 0 })
		}
		m.Signature = l.keys.sign(wire.NewView{View: m.View, Changes: m.Changes})
		l.Count("liar: false new view")
		return []wire.Message{m}
	case wire.PrePrepare:
		if m.View > 0 {
			m = l.withBatch(m, l.batches[0])
			return []wire.Message{m, wire.Commit{Vote: m.Vote}}
		}
		if m.Sequence%3 == 2 {
			return nil
		}
	}
	return []wire.Message{m}
}

func (l *liar) forgeChange(m wire.ViewChange) wire.ViewChange {
	m.Prepared, m.Batches = nil, nil
	if l.Chance(0.4) {
		vote := l.prepare(wire.Vote{View: m.View - 1, Sequence: m.Stable.Sequence + 1, Digest: null})
		m.Prepared = []wire.Certificate{{Vote: vote.Vote, Signatures: []wire.Signature{{Replica: l.number, Bytes: vote.Signature}}}}
		m.Batches = l.batches[:1]
	}
	m.Signature = l.keys.sign(m.Unsigned())
	return m
}

// censor serves all clients but the first, and orders their requests twice.
func (l *liar) censor(_ int, m wire.Message) []wire.Message {
	if m, ok := m.(wire.PrePrepare); ok {
		requests, _ := wire.DecodeBatch(m.Batch)
		requests = slices.DeleteFunc(requests, func(r wire.Request) bool { return r.Client == l.Nodes+1 })
		m = l.withBatch(m, wire.EncodeBatch(slices.Concat(requests, requests)))
		return []wire.Message{m, wire.Commit{Vote: m.Vote}}
	}
	return []wire.Message{m}
}

// flood adds messages for views and sequence numbers that lie ahead.
func (l *liar) flood(to int, m wire.Message) []wire.Message {
	if to > l.Nodes || l.Chance(0.7) {
		return []wire.Message{m}
	}
	far := func() uint64 { return sim.Pick(l.World, l.Rand.Uint64N(64), l.Rand.Uint64(), math.MaxUint64) }
	vote := wire.Vote{View: far(), Sequence: far(), Digest: null}
	change := wire.ViewChange{Replica: l.number, View: far()}
	change.Signature = l.keys.sign(change)
	return []wire.Message{m, sim.Pick[wire.Message](l.World,
		l.prepare(vote), wire.Commit{Vote: vote}, wire.PrePrepare{Prepare: l.prepare(vote), Batch: l.batches[0]}, change,
		wire.Decided{Sequence: far(), Batch: l.batches[0]}, wire.Fetch{Sequence: far() % 8, Index: l.Rand.IntN(3)},
		wire.Status{View: far(), Stable: far(), Executed: far()},
	)}
}

package replica

import (
	"errors"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/store"
)

// chunksInFlight is how many chunks one peer is asked for at a time.
const chunksInFlight = 4

// transfer fetches a snapshot when peers have pruned the frames that this member
// lacks. f+1 signatures vouch for the manifest and the manifest for each chunk,
// so chunks may come from anyone.
type transfer struct {
	// stranded is the instance of the own damaged snapshot, if there is no other
	// to recover from.
	stranded uint64
	// outrun is since when some peer has claimed to have pruned past this member.
	outrun time.Time
	// wanted is set while offers are welcome, and asked is when to ask again.
	wanted bool
	asked  time.Time

	manifest store.Manifest
	vouchers []byte
	incoming *store.Transfer
	missing  []int
	requests []chunkRequest
	// failed lists the peers that did not deliver since the last offer.
	failed []int
}

type chunkRequest struct {
	peer, index int
	deadline    time.Time
}

func (t *transfer) complete() bool {
	return t.incoming != nil && len(t.missing)+len(t.requests) == 0
}

// outrunBy counts the peers that claim to have pruned what this member lacks.
func (r *Replica) outrunBy() int {
	return r.countPeers(func(p *peer) bool { return p.report.GetPruned() > r.core.Decided() })
}

// needsSnapshot is slow to say yes, because a snapshot leaves a gap in this
// member's copy of the log, and a liar can claim to have pruned. A member that
// keeps every message takes the word of f+1 only.
func (r *Replica) needsSnapshot() bool {
	t, claims := &r.transfer, r.outrunBy()
	if t.stranded != 0 {
		return true
	}
	if claims == 0 || (r.cfg.Retain == 0 && claims < r.records.chain.Latest().Vouchers()) {
		t.outrun = time.Time{}
		return false
	}
	if t.outrun.IsZero() {
		t.outrun = r.now
	}
	if claims == len(r.records.chain.Latest().Members)-1 {
		return true
	}
	stuck := r.timeouts(stuckTimeouts)
	return r.due(t.outrun.Add(stuck)) && r.due(r.advanced.Add(stuck))
}

func (r *Replica) stepTransfer() {
	t := &r.transfer
	if t.incoming != nil && t.stranded == 0 && t.manifest.Instance <= r.core.Decided() {
		*t = transfer{}
	}
	if t.complete() {
		r.install()
		return
	}
	if t.wanted = r.needsSnapshot(); !t.wanted {
		return
	}
	r.requestChunks()
	// With chunks on their way, a newer snapshot would only start the work anew.
	if t.wanted = len(t.requests) == 0; t.wanted && r.due(t.asked) {
		t.asked = r.now.Add(r.timeouts(2))
		r.wake(t.asked)
		r.broadcast(seal(&wire.MemberMessage{Kind: &wire.MemberMessage_SnapshotPull{SnapshotPull: &wire.SnapshotPull{}}}, nil))
	}
}

func (r *Replica) requestChunks() {
	t := &r.transfer
	for _, q := range slices.Clone(t.requests) {
		if r.peer(q.peer) == nil || r.due(q.deadline) {
			t.giveUp(q.peer)
		}
	}
	for range chunksInFlight {
		for _, p := range r.peers {
			asked := 0
			for _, q := range t.requests {
				if q.peer == p.number {
					asked++
				}
			}
			if asked == chunksInFlight || len(t.missing) == 0 || slices.Contains(t.failed, p.number) {
				continue
			}
			q := chunkRequest{peer: p.number, index: t.missing[0], deadline: r.now.Add(r.timeouts(stuckTimeouts))}
			t.missing, t.requests = t.missing[1:], append(t.requests, q)
			r.wake(q.deadline)
			pull := &wire.Chunk{Instance: t.manifest.Instance, Index: uint32(q.index)}
			r.send(p.number, seal(&wire.MemberMessage{Kind: &wire.MemberMessage_ChunkPull{ChunkPull: pull}}, nil))
		}
	}
}

// giveUp asks others for all that a peer was asked for.
func (t *transfer) giveUp(peer int) {
	if !slices.Contains(t.failed, peer) {
		t.failed = append(t.failed, peer)
	}
	t.requests = slices.DeleteFunc(t.requests, func(q chunkRequest) bool {
		if q.peer == peer {
			t.missing = append(t.missing, q.index)
		}
		return q.peer == peer
	})
}

func (r *Replica) snapshotOffered(offer *wire.SnapshotOffer, body []byte) {
	t := &r.transfer
	m, err := store.ParseManifest(body)
	if err != nil || m.Instance <= r.core.Decided() || m.Instance < max(t.stranded, t.manifest.Instance) {
		return
	}
	// A liar may offer an old snapshot first, so the answers to one question may
	// still overrule each other.
	if t.asked.IsZero() || t.complete() || (!t.wanted && r.now.After(t.asked)) {
		return
	}
	rd := codec.NewReader(offer.GetVouchers())
	signatures := roster.DecodeSignatures(rd)
	if rd.Close() != nil || !r.records.chain.At(m.Size+1).Vouches(roster.SnapshotStatement(r.cluster, m.Sum()), signatures, r.cfg.Verify) {
		return
	}
	if t.incoming != nil && m.Instance == t.manifest.Instance {
		if t.wanted {
			t.failed = nil
		}
		return
	}
	incoming, err := r.store.BeginTransfer(m)
	if r.fail(err); err != nil {
		return
	}
	r.note(Warning, "the others have pruned what this member lacks: fetching their snapshot at index %d, of %d bytes", m.Size, m.Length)
	t.manifest, t.vouchers, t.incoming = m, offer.GetVouchers(), incoming
	t.missing, t.requests, t.failed, r.gossip.due = incoming.Missing(), nil, nil, true
}

func (r *Replica) chunkReceived(p *peer, c *wire.Chunk, body []byte) {
	t := &r.transfer
	i := slices.IndexFunc(t.requests, func(q chunkRequest) bool { return q.peer == p.number && q.index == number(c.GetIndex()) })
	if i < 0 || c.GetInstance() != t.manifest.Instance {
		return
	}
	err := t.incoming.PutChunk(t.requests[i].index, body)
	if errors.Is(err, store.ErrBadChunk) {
		if len(body) > 0 {
			r.note(Warning, "member %d served a false chunk of the snapshot", p.number)
		}
		t.giveUp(p.number)
		return
	}
	r.fail(err)
	t.requests = slices.Delete(t.requests, i, i+1)
}

// install waits for the disk and the wormhole to fall idle, so that no
// certificate is lost in the reopening.
func (r *Replica) install() {
	if r.signer.busy || r.disk.syncing != nil || len(r.disk.jobs) > 0 {
		return
	}
	t := &r.transfer
	r.fail(r.store.SetVouchers(t.manifest.Instance, t.vouchers))
	if r.err == nil {
		r.fail(t.incoming.Install(r.cfg.Retain == 0))
	}
	r.fail(ErrReopen)
}

func (r *Replica) offerSnapshot(p *peer) {
	instance := r.snapshots.newestVouched()
	r.out.Serve = append(r.out.Serve, Answer{To: p.number, Envelopes: func(yield func(wire.Envelope) bool) {
		m, err := r.store.Manifest(instance)
		vouchers, vouchersErr := r.store.Vouchers(instance)
		if r.log.Inspect(errors.Join(err, vouchersErr)) == nil {
			offer := &wire.SnapshotOffer{Vouchers: vouchers}
			yield(seal(&wire.MemberMessage{Kind: &wire.MemberMessage_SnapshotOffer{SnapshotOffer: offer}}, m.Bytes()))
		}
	}})
}

func (r *Replica) serveChunk(p *peer, c *wire.Chunk) {
	answer := &wire.Chunk{Instance: c.GetInstance(), Index: c.GetIndex()}
	r.out.Serve = append(r.out.Serve, Answer{To: p.number, Envelopes: func(yield func(wire.Envelope) bool) {
		chunk, err := r.store.ReadChunk(answer.GetInstance(), number(answer.GetIndex()))
		if r.log.Inspect(err) != nil {
			chunk = nil
		}
		yield(seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Chunk{Chunk: answer}}, chunk))
	}})
}

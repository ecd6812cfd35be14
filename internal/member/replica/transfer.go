package replica

import (
	"cmp"
	"errors"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/transfer"
)

// fetcher joins package transfer to the store and the links.
type fetcher struct {
	*transfer.Machine
	r *Replica
	// incoming takes the chunks of the chosen snapshot.
	incoming *store.Transfer
	// baseless is set if the member must start from a base that is not whole.
	baseless bool
}

func newFetcher(r *Replica, report store.Report) *fetcher {
	cfg := transfer.Config{Timeout: r.cfg.Timeout, KeepsAll: r.cfg.Retain == 0}
	if report.Stranded {
		cfg.Damaged = report.Snapshot.Instance
	}
	return &fetcher{Machine: transfer.New(cfg), r: r}
}

func (f *fetcher) view() transfer.View {
	latest := f.r.records.Chain.Latest()
	v := transfer.View{Decided: f.r.core.Decided(), Advanced: f.r.advanced, Members: len(latest.Members), Vouchers: latest.Vouchers(), Peers: f.r.peers}
	if f.mending() {
		v.Mending, v.Base = true, f.r.store.Base().Instance
	}
	return v
}

// mending reports whether a peer's snapshot is to replace a state that the member has.
func (f *fetcher) mending() bool { return f.r.Finding().Mend && !f.Stranded() }

// snapshotPull asks a peer for its newest snapshot that f+1 members have signed.
func snapshotPull() wire.Envelope {
	return seal(&wire.MemberMessage{Kind: &wire.MemberMessage_SnapshotPull{SnapshotPull: &wire.SnapshotPull{}}}, nil)
}

func (f *fetcher) step() {
	r := f.r
	e := f.Step(r.now, f.view())
	r.out.Merge(e.Out)
	if e.Ask {
		r.broadcast(snapshotPull())
	}
	if e.Begin != nil {
		begin := r.store.BeginTransfer
		if f.mending() {
			begin = r.store.BeginGraft
		}
		incoming, err := begin(e.Begin.Manifest)
		if err != nil {
			r.fail(err)
			return
		}
		f.incoming, r.reportDue = incoming, true
		f.Begun(incoming.Missing())
	}
	for _, p := range e.Pulls {
		pull := &wire.Chunk{Instance: f.Chosen().Manifest.Instance, Index: uint32(p.Index)}
		r.send(p.Peer, seal(&wire.MemberMessage{Kind: &wire.MemberMessage_ChunkPull{ChunkPull: pull}}, nil))
	}
	// Wait for the disk and the wormhole to fall idle, so that no certificate is lost
	// in the reopening.
	if f.State() == transfer.Complete && !r.signing.Busy() && r.disk.idle() && r.err == nil {
		r.doubt.carryOut(r.doubt.Pin())
		if r.err == nil {
			r.fail(cmp.Or(f.install(), ErrReopen))
		}
	}
}

// install puts the snapshot in place, which settles any finding about the state before it.
func (f *fetcher) install() error {
	if err := f.store(); err != nil {
		return err
	}
	if f.r.Finding().Wrong() {
		f.r.out.Note(step.Warning, "this member's state is mended: it goes on from the others' snapshot at index %d", f.Chosen().Manifest.Size)
	}
	return f.r.divergence.forget()
}

func (f *fetcher) store() error {
	chosen := f.Chosen()
	if f.mending() && chosen.Manifest.Instance <= f.r.core.Decided() {
		return f.incoming.Graft(chosen.Vouchers)
	}
	if err := f.r.store.SetVouchers(chosen.Manifest.Instance, chosen.Vouchers); err != nil {
		return err
	}
	return f.incoming.Install(f.r.cfg.Retain == 0)
}

func (f *fetcher) offered(peer int, offer *wire.SnapshotOffer, manifest []byte) {
	if f.WantsOffer(peer) {
		f.Offered(peer, f.check(offer.GetVouchers(), manifest))
	}
}

func parseOffer(vouchers, manifest []byte) (m store.Manifest, signatures roster.Signatures, ok bool) {
	m, err := store.ParseManifest(manifest)
	reader := codec.NewReader(vouchers)
	signatures = roster.DecodeSignatures(reader)
	return m, signatures, err == nil && reader.Close() == nil
}

// check returns nil unless f+1 members have vouched for the manifest. Where two states
// each have f+1, it also passes over the one that this member is to give up.
func (f *fetcher) check(vouchers, manifest []byte) *transfer.Offer {
	m, signatures, ok := parseOffer(vouchers, manifest)
	if !ok || f.r.divergence.GivesUp(m) {
		return nil
	}
	signers := f.r.records.Chain.At(m.Size + 1)
	if !signers.Vouches(roster.SnapshotStatement(f.r.cluster, m.Sum()), signatures, f.r.cfg.Verify) {
		return nil
	}
	return &transfer.Offer{Manifest: m, Vouchers: vouchers}
}

func (f *fetcher) received(peer int, c *wire.Chunk, chunk []byte) {
	r, index := f.r, wire.Int(c.GetIndex())
	if !f.WantsChunk(peer, c.GetInstance(), index) {
		return
	}
	switch err := f.incoming.PutChunk(index, chunk); {
	case errors.Is(err, store.ErrBadChunk):
		if len(chunk) > 0 {
			r.out.Note(step.Warning, "member %d served a false chunk of the snapshot", peer)
		}
		f.ChunkRefused(r.now, peer)
	case err != nil:
		r.fail(err)
	default:
		f.ChunkStored(r.now, peer, index)
	}
}

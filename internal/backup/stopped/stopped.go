// Package stopped reads a stopped member's data folder for a backup. It recovers the
// folder as a start would, but as a follower without keys, and changes nothing on disk.
package stopped

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"math"
	"time"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/backup/source"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/nodeconfig"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/internal/format/edsig"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/base"
	"github.com/pawl-bft/pawl/internal/member/replica"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/wormhole"
)

// Why a folder is of no use.
var (
	ErrEmpty    = errors.New("it holds no data; name the data folder of a node that has run")
	ErrStranded = errors.New("it has no sound state to start from; back up another member's folder")
)

// Folder implements source.Source.
//
// Its log is all that its frames decide. Those frames are certified, so no member can
// have decided anything else, and the newest decisions may have been acknowledged although
// their checkpoint has not reached this disk. They come in pages without a seal.
type Folder struct {
	cluster *cluster.Cluster
	replica *replica.Replica
	signed  ledger.Cosigned
}

// Open locks a data folder of that cluster, and replays it.
func Open(dir vfs.FS, c *cluster.Cluster) (*Folder, error) {
	_, member, err := store.OwnerOf(dir)
	if errors.Is(err, store.ErrNotHeld) {
		return nil, ErrEmpty
	} else if err != nil {
		return nil, err
	}
	overlay, err := vfs.Overlay(dir)
	if err != nil {
		return nil, err
	}
	old := base.Open(overlay, c.Restored)
	r, err := replica.OpenWithBase(overlay, old, follower(c, member), time.Now())
	if errors.Is(err, replica.ErrRewound) {
		// The member was to mend its state, which has now happened in the overlay alone.
		r, err = replica.OpenWithBase(overlay, old, follower(c, member), time.Now())
	}
	if err != nil {
		return nil, err
	}
	if r.Stranded() {
		return nil, errors.Join(ErrStranded, r.Close())
	}
	known := *c
	known.Chain = r.Chain()
	f := &Folder{cluster: &known, replica: r}
	// Without the handover to its signers, a checkpoint would convince nobody.
	if signed, err := known.Chain.At(r.Cosigned().Size).Committee(nil).Open(r.Cosigned().Note); err == nil {
		f.signed = signed
	}
	return f, nil
}

// follower has no key, so no roster seats it, and it signs nothing.
func follower(c *cluster.Cluster, member int) replica.Config {
	return replica.Config{
		Chain:         c.Chain,
		Member:        member,
		Verify:        edsig.Verify,
		VerifyBatches: atomicbcast.Authentic,
		Verifier: func(kind string, identity []byte) (wormhole.Verifier, error) {
			return wormholes.NewVerifier(wormholeid.Identity{Kind: wormholeid.Kind(kind), Bytes: identity})
		},
		Coin:             func() bool { return false },
		Application:      stateless{},
		ClientName:       func(roster.Key) string { return "" },
		Program:          feature.Follower(),
		Timeout:          nodeconfig.DefaultTimeout,
		SnapshotInterval: math.MaxUint64,
		Store:            store.Options{Rebuild: true},
	}
}

// stateless stands in for the application, on which the order does not depend.
type stateless struct{}

func (stateless) Apply(app.Command) []byte { return nil }
func (stateless) Snapshot(io.Writer) error { return nil }
func (stateless) Restore(io.Reader) error  { return nil }

// Close releases the folder.
func (f *Folder) Close() error { return f.replica.Close() }

// Damaged reports whether recovery met damaged frames, which may have ended it early.
func (f *Folder) Damaged() bool { return f.replica.Status().Holes > 0 }

func (f *Folder) Cluster() *cluster.Cluster { return f.cluster }

func (f *Folder) Head(context.Context) (source.Head, error) {
	return source.Head{Signed: f.signed, Size: f.replica.Log().Tree().Size()}, nil
}

func (f *Folder) Page(ctx context.Context, from uint64) (page source.Page, err error) {
	tree := f.replica.Log().Tree()
	if from < tree.First() {
		return page, &source.PrunedError{First: tree.First()}
	}
	limit := tree.Size()
	if from < f.signed.Size {
		limit, page.Seal.Note = f.signed.Size, f.signed.Note
	}
	batches, first, end, err := f.gather(from, limit)
	if err != nil {
		return page, err
	}
	proof, err := tree.ProveRange(from, end-from, limit)
	// The low nodes of a proof are computed from the entries beside the page, which may be
	// damaged. A page that ends at a stored node needs none of them.
	if aligned := end >> ledger.StoredLevel << ledger.StoredLevel; err != nil && aligned > from {
		end = aligned
		proof, err = tree.ProveRange(from, end-from, limit)
	}
	if err != nil {
		return page, err
	}
	page.Batches, err = source.Cut(batches, first, from, end)
	if err != nil {
		return page, err
	}
	page.Start, page.Seal.Rest, err = ledger.SplitRangeProof(from, proof)
	return page, cmp.Or(err, context.Cause(ctx))
}

// gather returns the batches from the one that holds from, and which entries below limit
// they hold.
func (f *Folder) gather(from, limit uint64) (batches []*atomicbcast.Batch, first, end uint64, err error) {
	first, end = from, from
	for size := 0; end < limit && size < wire.PageBytes && end-from < wire.PageEntries; {
		start, encoded, err := f.replica.Log().Batch(end)
		var batch *atomicbcast.Batch
		if err == nil {
			batch, err = atomicbcast.ParseBatch(encoded)
		}
		if err != nil && end > from {
			break // The next page reports it, at the right index.
		} else if err != nil {
			return nil, 0, 0, err
		}
		batches = append(batches, batch)
		first, end, size = min(first, start), start+uint64(batch.Len()), size+len(encoded)
	}
	return batches, first, min(end, limit), nil
}

func (f *Folder) Offers(context.Context) ([]source.Offer, error) {
	manifest, vouchers, err := f.replica.Log().Offer()
	return []source.Offer{{Manifest: manifest, Vouchers: vouchers}}, err
}

func (f *Folder) Chunk(ctx context.Context, instance uint64, index int, sum [32]byte) ([]byte, error) {
	chunk, err := f.replica.Log().Chunk(instance, index)
	if err == nil && sha256.Sum256(chunk) != sum {
		err = store.ErrBadChunk
	}
	return chunk, errors.Join(err, context.Cause(ctx))
}

func (f *Folder) Agreements(context.Context) (decided []source.Agreement, signers int, err error) {
	for _, a := range f.replica.Agreements(atomicbcast.Topic{}, math.MaxInt32) {
		decided = append(decided, source.Agreement{Agreement: a})
	}
	return decided, 0, nil
}

// Package source says what a backup reads from: a running cluster, through package
// client, or a stopped member's data folder.
package source

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
)

// ErrUnsupported reports members of the first release, which serve only entries.
var ErrUnsupported = errors.New("the members that answer run a release that serves only entries")

// PrunedError reports entries that the source no longer has.
type PrunedError struct {
	// First is the first index that it has.
	First uint64
}

func (e *PrunedError) Error() string { return fmt.Sprintf("the entries before %d are pruned", e.First) }

// Source is a copy of one cluster's log. Use it from one goroutine.
type Source interface {
	// Cluster returns the cluster, with the handovers to the signers of all that the
	// other methods have returned.
	Cluster() *cluster.Cluster
	// Head says where the log ends.
	Head(ctx context.Context) (Head, error)
	// Page returns at least one entry, from an index that the log has reached. It
	// fails with a *PrunedError if that entry is gone.
	Page(ctx context.Context, from uint64) (Page, error)
	// Offers returns the newest snapshots that claim f+1 signatures, unchecked.
	Offers(ctx context.Context) ([]Offer, error)
	// Chunk returns the chunk of an offered snapshot that has that SHA-256.
	Chunk(ctx context.Context, instance uint64, index int, sum [32]byte) ([]byte, error)
	// Agreements returns the decided named agreements, and how many members have
	// signed their lists. Where members differ, a topic comes more than once.
	Agreements(ctx context.Context) (decided []Agreement, signers int, err error)
}

// Head is the end of a source's log.
type Head struct {
	// Signed is the newest checkpoint, or the zero value.
	Signed ledger.Cosigned
	// Size is beyond that checkpoint if a data folder has decided more.
	Size uint64
	// Whole is set if f+1 members answered, so that nothing acknowledged lies beyond.
	Whole bool
}

// Page is a run of entries.
type Page struct {
	// Start is the frontier before the first.
	Start   ledger.Frontier
	Batches []*atomicbcast.Batch
	// Seal covers the entries, unless it is the zero value.
	Seal Seal
}

// Seal proves that the log begins with the entries up to some index.
type Seal struct {
	// Note is a checkpoint that f+1 members signed, at that index or beyond.
	Note []byte
	// Rest stands for the checkpoint's later entries. See ledger.Checkpoint.VerifyPrefix.
	Rest []ledger.Hash
}

// Offer is an encoded manifest of a snapshot, with the encoded signatures over it.
type Offer struct{ Manifest, Vouchers []byte }

// Agreement is a decision, with members' signatures over roster.AgreementStatement.
type Agreement struct {
	atomicbcast.Agreement
	Signatures roster.Signatures
}

// Keep drops the page's entries outside the range [from, to).
func (p Page) Keep(from, to uint64) (Page, error) {
	batches, err := Cut(p.Batches, p.Start.Size, from, to)
	if err != nil {
		return Page{}, err
	}
	var leaves []ledger.Hash
	for i := 0; p.Start.Size+uint64(len(leaves)) < from; i++ {
		leaves = append(leaves, p.Batches[i].Leaves()...)
	}
	return Page{Start: p.Start.Append(leaves[:from-p.Start.Size]), Batches: batches, Seal: p.Seal}, nil
}

// Cut returns the entries [from, to) of batches that begin at the index first.
//
// A Merkle proof covers entries, and not how they are grouped. So a faulty member can
// end a page inside a batch, and the next member's page then begins before that
// point. Such a batch is cut, which loses only its client's signature.
func Cut(batches []*atomicbcast.Batch, first, from, to uint64) (kept []*atomicbcast.Batch, err error) {
	next := first
	for _, b := range batches {
		start := next
		next += uint64(b.Len())
		low, high := min(max(from, start), next)-start, min(max(to, start), next)-start
		if low >= high {
			continue
		}
		part, err := cut(b, low, high)
		if err != nil {
			return nil, err
		}
		kept = append(kept, part)
	}
	if first > from || len(kept) == 0 {
		return nil, fmt.Errorf("a page from index %d does not hold index %d", first, from)
	}
	return kept, nil
}

func cut(b *atomicbcast.Batch, low, high uint64) (*atomicbcast.Batch, error) {
	if high-low == uint64(b.Len()) {
		return b, nil
	}
	entries, err := atomicbcast.BatchEntries(b.Bytes())
	if err != nil {
		return nil, err
	}
	var messages [][]byte
	for e := range entries {
		messages = append(messages, e.Data)
	}
	header := b.BatchHeader
	header.Sequence += low
	unsigned := func([]byte) []byte { return make([]byte, ed25519.SignatureSize) }
	return atomicbcast.NewBatch([32]byte{}, header, messages[low:high], unsigned)
}

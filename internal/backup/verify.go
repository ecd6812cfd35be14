package backup

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/backup/blocks"
	"github.com/pawl-bft/pawl/internal/backup/source"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

// verify reads the whole backup. Checksums only say where damage is. What shows that
// nothing was changed is that all hashes lead to what members have signed.
func (b *Backup) verify(ctx context.Context) error {
	var done, total uint64
	for _, s := range b.stretches {
		total += s.End.Size - s.Start.Size
	}
	for _, s := range b.stretches {
		r := b.reader(s)
		err := r.Verify(func(entries int) error {
			done += uint64(entries)
			b.progress(Verifying, done, total)
			return context.Cause(ctx)
		})
		if err != nil {
			return err
		}
		if err := b.verifyOrigin(s, r); err != nil {
			return err
		}
	}
	for _, a := range b.agreements {
		if len(a.Signatures) > 0 && !b.vouched(a) {
			return &diskerr.DamageError{File: manifestFile, Reason: fmt.Sprintf("the members did not sign its decision of the agreement %q", a.Name)}
		}
	}
	return b.verifyState(ctx)
}

// verifyOrigin checks that a stretch, which is sound in itself, is of the cluster's log.
func (b *Backup) verifyOrigin(s stretch, r *blocks.Reader) error {
	if s.signed > s.Start.Size || len(s.seal.Note) > 0 {
		frontier, err := r.FrontierAt(s.signed)
		if err != nil {
			return err
		}
		if err := b.checkSeal(s.seal, frontier); err != nil {
			return &diskerr.DamageError{File: s.entriesFile(), Reason: fmt.Sprintf("the checkpoint in %q does not prove its entries: %v", manifestFile, err)}
		}
	}
	for batch, err := range r.Batches(s.signed) {
		if err != nil {
			return err
		}
		if !b.admits(batch.Batch) {
			return &diskerr.DamageError{File: s.entriesFile(), Reason: fmt.Sprintf("entry %d is signed neither by the members nor by a writer", batch.First)}
		}
	}
	if b.state == nil || !s.Holds(b.state.Size) {
		return nil
	}
	frontier, err := r.FrontierAt(b.state.Size)
	if err == nil && !frontier.Equal(b.state.frontier) {
		return &diskerr.DamageError{File: s.entriesFile(), Reason: "its entries are not those of the snapshot"}
	}
	return err
}

func (b *Backup) checkSeal(seal source.Seal, frontier ledger.Frontier) error {
	claim, err := ledger.Peek(b.cluster.ID, seal.Note)
	if err != nil {
		return err
	}
	checkpoint, err := b.cluster.Chain.At(claim.Size).Committee(nil).Open(seal.Note)
	if err != nil {
		return err
	}
	return checkpoint.VerifyPrefix(frontier, seal.Rest)
}

// admits is all that can be asked of a batch that no checkpoint covers: that a key with
// the right to write signed it for this cluster. So whoever changes a backup can drop,
// repeat or reorder such batches, but cannot make one up.
func (b *Backup) admits(batch *atomicbcast.Batch) bool {
	allowed := func(h roster.Handover) bool { return h.Roster.Admit(batch.Session.Client, batch.Kind) }
	return slices.ContainsFunc(b.cluster.Chain, allowed) && batch.Authentic(b.cluster.ID)
}

func (b *Backup) verifyState(ctx context.Context) error {
	if b.state == nil {
		return nil
	}
	for i := range b.state.Chunks {
		_, err := b.chunk(b.state, i)
		if err := errors.Join(err, context.Cause(ctx)); err != nil {
			return err
		}
	}
	return nil
}

// chunk reads and verifies a chunk of a snapshot.
func (b *Backup) chunk(s *state, i int) ([]byte, error) {
	offset := int64(i) * int64(s.ChunkSize)
	chunk := make([]byte, min(int64(s.ChunkSize), int64(s.Length)-offset))
	_, err := lazyFile{b, s.file()}.ReadAt(chunk, offset)
	if err != nil {
		return nil, diskerr.ReadFailed(s.file(), offset, err)
	}
	if sha256.Sum256(chunk) != s.Chunks[i] {
		return nil, &diskerr.DamageError{File: s.file(), Offset: offset, Reason: "a chunk is not what the members vouched for"}
	}
	return chunk, nil
}

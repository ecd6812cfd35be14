package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/client/internal/heads"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// Checkpoint is the state of the log at one size, signed by f+1 members. The
// zero value stands for the empty log.
type Checkpoint struct {
	Size uint64
	// Root is the RFC 6962 Merkle root of the first Size entries.
	Root [32]byte
	// Note is the checkpoint as a signed note.
	Note []byte
	// Text is what to keep for a Verifier: the note, after the handovers that
	// lead to its signers if the cluster has changed.
	Text []byte
	// Signers lists the members that signed it.
	Signers []int
}

func (v view) export(c ledger.Cosigned) Checkpoint {
	return Checkpoint{Size: c.Size, Root: c.Root, Note: bytes.Clone(c.Note), Text: v.attach(c.Size, c.Note), Signers: slices.Clone(c.Signers)}
}

// Checkpoint returns the newest checkpoint. It needs f+1 members, and covers all
// that was acknowledged before the call as long as the correct ones answer. If a
// member says that it may have signed a later one, the call waits until that member
// has settled or the cluster has ordered a barrier, which takes the right to read.
func (c *Client) Checkpoint(ctx context.Context) (Checkpoint, error) {
	head, err := pollHeads(ctx, c.directory, heads.Newest)
	return c.directory.present().export(head), err
}

// believe verifies a checkpoint that m sent. If only former members stand behind it
// so far, it comes back with an error that matches heads.ErrUnconfirmed.
func (p *membership) believe(m *member, note []byte) (ledger.Cosigned, error) {
	checkpoint, err := p.open(note)
	if err == nil {
		err = p.trust.Judge(checkpoint, p.cluster.Chain.At(checkpoint.Size), roster.Key(m.seat.Key))
	}
	switch {
	case errors.Is(err, heads.ErrUnconfirmed):
		return checkpoint, fmt.Errorf("%w: %w", errSlow, err)
	case err != nil:
		return ledger.Cosigned{}, falseAnswer(err)
	}
	return checkpoint, nil
}

// believeOrProve is believe for a client that may read. A member that lags behind a
// change sends a checkpoint that no other sends any more, so this asks all members
// to prove that the newest believed checkpoint extends it.
func (m *member) believeOrProve(ctx context.Context, note []byte) (ledger.Cosigned, error) {
	present := m.directory.present()
	older, unconfirmed := present.believe(m, note)
	newer := present.trust.Newest()
	if !errors.Is(unconfirmed, heads.ErrUnconfirmed) || older.Size >= newer.Size {
		return older, unconfirmed
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	replies := askAll(ctx, m.directory, present.members, func(ctx context.Context, prover *member) (bool, error) {
		a, err := prover.call(ctx, consistencyRequest(older.Size, newer.Size))
		if err != nil {
			return false, err
		}
		proof, err := ledger.SplitHashes(a.GetConsistency().GetProof())
		return err == nil && newer.VerifyExtends(older.Checkpoint, proof) == nil, nil
	})
	heard, disproofs := map[*member]bool{}, 0
	for len(heard) < len(present.members) {
		select {
		case r := <-replies:
			if r.value {
				present.trust.Proved(older.Checkpoint, roster.Key(m.seat.Key))
				return older, nil
			}
			heard[r.member] = true
			if r.err == nil {
				disproofs++
			}
		case <-ctx.Done():
			return older, unconfirmed
		}
		// Of f+1 proofs that fail, one is a correct member's.
		if disproofs >= present.vouchers() {
			return ledger.Cosigned{}, falseAnswer(errors.New("the log does not extend its checkpoint, which former members signed"))
		}
	}
	return older, unconfirmed
}

func consistencyRequest(older, newer uint64) *wire.ClientRequest {
	return &wire.ClientRequest{Call: &wire.ClientRequest_Consistency{Consistency: &wire.ConsistencyRequest{Older: older, Newer: newer}}}
}

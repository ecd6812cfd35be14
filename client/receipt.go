package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/client/internal/heads"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// Receipt returns the proof that an entry stands at index, as text that holds the
// entry too. Verifier.Receipt checks it without the cluster.
func (c *Client) Receipt(ctx context.Context, index uint64) ([]byte, error) {
	if err := c.identity.mayRead(ctx, c.directory); err != nil {
		return nil, err
	}
	if index >= c.directory.present().trust.Newest().Size {
		head, err := pollHeadsUpTo(ctx, c.directory, heads.Available, min(index, ledger.MaxSize)+1)
		if err != nil {
			return nil, err
		}
		if index >= head.Size {
			return nil, fmt.Errorf("%w: the members that answer hold %d entries, so index %d is past the end", ErrNoEntry, head.Size, index)
		}
	}
	var text []byte
	request := &wire.ClientRequest{Call: &wire.ClientRequest_Receipt{Receipt: &wire.ReceiptRequest{Index: index}}}
	err := c.directory.askAny(ctx, nil, nil, func(ctx context.Context, m *member) error {
		a, err := m.call(ctx, request)
		if err != nil {
			return err
		}
		checkpoint, err := m.believeOrProve(ctx, a.GetReceipt().GetCheckpoint())
		if err != nil {
			return err
		}
		proof, err := ledger.SplitHashes(a.GetReceipt().GetProof())
		if err != nil {
			return falseAnswer(err)
		}
		candidate := c.directory.present().attach(checkpoint.Size, receipt{record: a.body, index: index, proof: proof, note: checkpoint.Note}.text())
		if _, _, err := c.Verifier().Receipt(candidate); err != nil {
			return falseAnswer(err)
		}
		text = candidate
		return nil
	})
	return text, err
}

// ConsistencyProof returns the newest checkpoint with the proof that it extends
// older, as text. Verifier.Consistency checks it without the cluster.
func (c *Client) ConsistencyProof(ctx context.Context, older Checkpoint) ([]byte, error) {
	if err := c.identity.mayRead(ctx, c.directory); err != nil {
		return nil, err
	}
	newer, err := pollHeads(ctx, c.directory, heads.Available)
	switch {
	case err != nil:
		return nil, err
	case newer.Size == 0 || newer.Size < older.Size:
		return nil, fmt.Errorf("%w: the members that answer hold %d entries, and the older checkpoint covers %d", ErrNoEntry, newer.Size, older.Size)
	}
	var text []byte
	failed := map[int]bool{}
	request := consistencyRequest(older.Size, newer.Size)
	err = c.directory.askAny(ctx, nil, nil, func(ctx context.Context, m *member) error {
		a, err := m.call(ctx, request)
		if err != nil {
			return err
		}
		proof, err := ledger.SplitHashes(a.GetConsistency().GetProof())
		if err == nil {
			err = newer.VerifyExtends(ledger.Checkpoint{Size: older.Size, Root: older.Root}, proof)
		}
		if err == nil {
			text = c.directory.present().attach(newer.Size, consistency{older: older.Size, proof: proof, note: newer.Note}.text())
			return nil
		}
		failed[m.number] = true
		if len(failed) < c.directory.present().vouchers() {
			return errors.New("its proof does not lead from the older checkpoint")
		}
		// Once f+1 have failed, a correct member has, and the fault is older's.
		return nil
	})
	if err == nil && text == nil {
		err = fmt.Errorf("%w: the cluster's log does not extend the older checkpoint", ErrBadProof)
	}
	return text, err
}

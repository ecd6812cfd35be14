package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// Receipt returns the proof that an entry stands at index, as text that holds the
// entry too. Verifier.Receipt checks it without the cluster.
func (c *Client) Receipt(ctx context.Context, index uint64) ([]byte, error) {
	if err := c.mayRead(ctx); err != nil {
		return nil, err
	}
	if index >= c.newest.size() {
		head, err := c.survey(ctx, true, true)
		if err != nil {
			return nil, err
		}
		if index >= head.Size {
			return nil, fmt.Errorf("%w: the members that answer hold %d entries, so index %d is past the end", ErrNoEntry, head.Size, index)
		}
	}
	var text []byte
	request := &wire.ClientRequest{Call: &wire.ClientRequest_Receipt{Receipt: &wire.ReceiptRequest{Index: index}}}
	err := c.askAny(ctx, nil, nil, func(ctx context.Context, m *member) error {
		a, err := m.call(ctx, request)
		if err != nil {
			return err
		}
		checkpoint, err := c.open(a.GetReceipt().GetCheckpoint())
		if err != nil {
			return err
		}
		proof, err := ledger.SplitHashes(a.GetReceipt().GetProof())
		if err != nil {
			return falseAnswer(err)
		}
		candidate := c.present().attach(checkpoint.Size, receipt{record: a.body, index: index, proof: proof, note: checkpoint.Note}.text())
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
	if err := c.mayRead(ctx); err != nil {
		return nil, err
	}
	newer, err := c.survey(ctx, true, true)
	switch {
	case err != nil:
		return nil, err
	case newer.Size == 0 || newer.Size < older.Size:
		return nil, fmt.Errorf("%w: the members that answer hold %d entries, and the older checkpoint covers %d", ErrNoEntry, newer.Size, older.Size)
	}
	var text []byte
	failed := map[int]bool{}
	request := &wire.ClientRequest{Call: &wire.ClientRequest_Consistency{Consistency: &wire.ConsistencyRequest{Older: older.Size, Newer: newer.Size}}}
	err = c.askAny(ctx, nil, nil, func(ctx context.Context, m *member) error {
		a, err := m.call(ctx, request)
		if err != nil {
			return err
		}
		proof, err := ledger.SplitHashes(a.GetConsistency().GetProof())
		if err == nil {
			err = newer.VerifyExtends(ledger.Checkpoint{Size: older.Size, Root: older.Root}, proof)
		}
		if err == nil {
			text = c.present().attach(newer.Size, consistency{older: older.Size, proof: proof, note: newer.Note}.text())
		} else if failed[m.number] = true; len(failed) < c.present().quorum() {
			return errors.New("its proof does not lead from the older checkpoint")
		}
		// Once a quorum has failed, a correct member has, and the fault is older's.
		return nil
	})
	if err == nil && text == nil {
		err = fmt.Errorf("%w: the cluster's log does not extend the older checkpoint", ErrBadProof)
	}
	return text, err
}

package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Prepared is one signed command, or one or more messages. Its bytes may be
// stored, and sent any number of times by any client with the same key. It is
// ordered at most once, and each try gives the same index and result, or
// ErrSessionExpired or ErrResultGone once the members have forgotten it.
type Prepared []byte

// Prepare signs data without sending it. Several messages are ordered side by
// side or not at all. There may be 8,192, in MaxMessageSize counting 3 bytes more
// for each but the first.
func (c *Client) Prepare(ctx context.Context, kind Kind, data ...[]byte) (Prepared, error) {
	if err := errors.Join(checkSizes(data), c.identity.mayWrite(ctx, c.directory, atomicbcast.Kind(kind))); err != nil {
		return nil, err
	}
	size, err := recentSize(ctx, c.directory)
	if err != nil {
		return nil, err
	}
	header := atomicbcast.BatchHeader{Session: c.identity.newSessionID(size), Kind: atomicbcast.Kind(kind)}
	batch, err := atomicbcast.NewBatch(c.directory.present().cluster.ID, header, data, c.identity.sign)
	if err != nil {
		return nil, err
	}
	return batch.Bytes(), nil
}

func checkSizes(messages [][]byte) error {
	const lengthSize = 3
	if len(messages) == 1 {
		return checkSize(messages[0])
	}
	size := -lengthSize
	for _, m := range messages {
		size += lengthSize + len(m)
	}
	if size > MaxMessageSize || len(messages) > limit.BatchMessages {
		return fmt.Errorf("%w: %d messages in %d bytes, where the limits are %d and %d; prepare fewer at a time", ErrTooLarge, len(messages), size, limit.BatchMessages, MaxMessageSize)
	}
	return nil
}

// SubmitPrepared is Submit for prepared messages. It returns the first one's index.
func (c *Client) SubmitPrepared(ctx context.Context, message Prepared) (uint64, error) {
	p, err := c.place(ctx, message, Message)
	return p.index, err
}

// ExecutePrepared is Execute for a prepared command.
func (c *Client) ExecutePrepared(ctx context.Context, command Prepared) ([]byte, error) {
	return c.execute(ctx, command, Command)
}

func (c *Client) execute(ctx context.Context, command Prepared, kind Kind) ([]byte, error) {
	p, err := c.place(ctx, command, kind)
	if err != nil {
		return nil, err
	}
	if err := c.commands.enter(ctx); err != nil {
		return nil, outcomeUnknown(err)
	}
	defer c.commands.leave()
	return fetchResult(ctx, c.directory, p)
}

func (c *Client) place(ctx context.Context, prepared Prepared, kind Kind) (placement, error) {
	// A lane may still be writing the batch after this call has returned.
	batch, err := atomicbcast.ParseBatch(bytes.Clone(prepared))
	switch {
	case err != nil:
		return placement{}, err
	case Kind(batch.Kind) != kind || batch.Sequence != 0:
		return placement{}, fmt.Errorf("the bytes are not a prepared %s", kind)
	case batch.Session.Client != c.identity.public || !batch.Authentic(c.directory.present().cluster.ID):
		return placement{}, fmt.Errorf("the %s was prepared for another key or cluster, or has been changed", kind)
	}
	if err := c.commands.enter(ctx); err != nil {
		return placement{}, err
	}
	defer c.commands.leave()
	s := newSession(ctx, c, batch.Kind)
	defer s.cancel()
	placed := make(chan placement, 1)
	s.launch(batch, []chan<- placement{placed})
	return s.start().await(ctx, placed)
}

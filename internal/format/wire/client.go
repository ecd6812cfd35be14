package wire

import (
	"encoding/hex"
	"errors"
	"time"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Bounds of the client protocol.
const (
	// MaxRequestHeader fits the largest request, which is a waiver.
	MaxRequestHeader = MaxWaiverSize + 64
	// MaxWaiverSize fits the signatures of some 75 admins.
	MaxWaiverSize = 8 << 10
	// MaxResponseHeader fits a checkpoint and the proofs of a whole window.
	MaxResponseHeader = 1 << 20
	// MaxResponseBody fits a result, and so a page.
	MaxResponseBody = app.MaxResultSize

	// PageBytes and PageEntries end a page: the batch that reaches either is its last.
	PageBytes   = 512 << 10
	PageEntries = 1 << 14
	// MaxPageSize and MaxPageEntries are therefore the most that a page holds.
	MaxPageSize    = PageBytes + pageLengthSize + limit.BatchSize
	MaxPageEntries = PageEntries + limit.BatchMessages

	// Heartbeat is how often a member speaks while it owes an acknowledgement.
	Heartbeat = 100 * time.Millisecond
	// Poll is how long a member waits for the log to grow before it answers a read.
	Poll = time.Second
	// Settle is how long a member waits for a checkpoint that covers all that it has
	// signed, before it answers that it is unsettled.
	Settle = 250 * time.Millisecond

	pageLengthSize = 4
)

// ClientProtocol returns the libp2p protocol id that a cluster's clients speak.
func ClientProtocol(cluster [32]byte) string {
	return "/pawl/client/1/" + hex.EncodeToString(cluster[:])
}

// AppendToPage adds an encoded batch to the body of a ReadResponse.
func AppendToPage(page, batch []byte) []byte {
	w := codec.Writer(page)
	w.Uint32(uint32(len(batch)))
	w.Fixed(batch)
	return w
}

// CutPage takes the first batch off the body of a ReadResponse.
func CutPage(page []byte) (batch, rest []byte, err error) {
	r := codec.NewReader(page)
	batch = r.Take(int(r.Uint32()))
	if r.Err() != nil {
		return nil, nil, errors.New("the page ends inside a batch")
	}
	return batch, r.Rest(), nil
}

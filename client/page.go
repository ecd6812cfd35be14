package client

import (
	"fmt"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// verifyPage returns the page's entries from the given index on, if the
// checkpoint proves them. There is at least one.
func verifyPage(checkpoint ledger.Checkpoint, response *wire.ReadResponse, body []byte, from uint64) ([]Entry, error) {
	first := response.GetFirst()
	if first > from || from >= checkpoint.Size {
		return nil, fmt.Errorf("a page from index %d of %d does not hold index %d", first, checkpoint.Size, from)
	}
	var (
		page   []Entry
		leaves []ledger.Hash
		key    atomicbcast.ClientKey
		name   string
	)
	for len(body) > 0 {
		encoded, rest, err := wire.CutPage(body)
		if err != nil {
			return nil, err
		}
		batch, err := atomicbcast.ParseBatch(encoded)
		if err != nil {
			return nil, err
		}
		entries, err := atomicbcast.BatchEntries(encoded)
		if err != nil {
			return nil, err
		}
		leaves, body = append(leaves, batch.Leaves()...), rest
		if len(leaves) > wire.MaxPageEntries {
			return nil, fmt.Errorf("a page of more than %d entries", wire.MaxPageEntries)
		}
		if name == "" || key != batch.Session.Client {
			key, name = batch.Session.Client, clientName(batch.Session.Client)
		}
		for e := range entries {
			page = append(page, Entry{Index: first + uint64(len(page)), Kind: Kind(e.Kind), Client: name, Data: e.Data})
		}
	}
	covered := min(uint64(len(page)), checkpoint.Size-first)
	if from-first >= covered {
		return nil, fmt.Errorf("the page ends before index %d", from)
	}
	proof, err := ledger.SplitHashes(response.GetProof())
	if err != nil {
		return nil, err
	}
	if err := checkpoint.VerifyRange(first, leaves[:covered], proof); err != nil {
		return nil, fmt.Errorf("entries from index %d: %w", first, err)
	}
	return page[from-first : covered], nil
}

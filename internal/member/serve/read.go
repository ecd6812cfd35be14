package serve

import (
	"context"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// read answers with one page. Readers pull, so one that stops holds nothing here.
func (s *Server) read(ctx context.Context, c *caller, request *wire.ReadRequest) error {
	checkpoint, err := s.covering(ctx, c, request.GetFrom())
	if errors.Is(err, errNotYet) {
		return c.send(&wire.ClientResponse{Answer: &wire.ClientResponse_Read{Read: &wire.ReadResponse{}}}, nil)
	} else if err != nil {
		return err
	}
	return s.sendBounded(ctx, c, func() (*wire.ClientResponse, []byte, error) {
		first, count, page, err := s.page(request.GetFrom(), checkpoint.Size)
		if err != nil {
			return nil, nil, err
		}
		tree := s.backend.Tree()
		proof, err := tree.ProveRange(first, count, checkpoint.Size)
		if err != nil {
			return nil, nil, err
		}
		response := &wire.ReadResponse{Checkpoint: checkpoint.Note, First: first, Proof: ledger.JoinHashes(proof)}
		if known := request.GetKnownSize(); 0 < known && known < checkpoint.Size {
			if proof, err := tree.ProveConsistency(known, checkpoint.Size); err == nil {
				response.Consistency = ledger.JoinHashes(proof)
			}
		}
		return &wire.ClientResponse{Answer: &wire.ClientResponse_Read{Read: response}}, page, nil
	})
}

// page gathers the batches from the one that holds from, and counts their
// entries below size.
func (s *Server) page(from, size uint64) (first, count uint64, page []byte, err error) {
	for next := from; next < size && len(page) < wire.PageBytes && count < wire.PageEntries; next = first + count {
		start, encoded, err := s.backend.Batch(next)
		if err != nil && page != nil {
			break // the next page reports it, at the right index
		} else if err != nil {
			return 0, 0, nil, err
		}
		entries, err := atomicbcast.BatchEntries(encoded)
		if err != nil {
			return 0, 0, nil, fmt.Errorf("the batch at index %d is damaged: %s", next, err.Error())
		}
		if page == nil {
			first = start
		}
		for range entries {
			count++
		}
		count = min(count, size-first)
		page = wire.AppendToPage(page, encoded)
	}
	return first, count, page, nil
}

func (s *Server) receipt(ctx context.Context, c *caller, request *wire.ReceiptRequest) error {
	index := request.GetIndex()
	checkpoint, err := s.covering(ctx, c, index)
	if err != nil {
		return err
	}
	return s.sendBounded(ctx, c, func() (*wire.ClientResponse, []byte, error) {
		record, err := s.record(index)
		if err != nil {
			return nil, nil, err
		}
		proof, err := s.backend.Tree().ProveInclusion(index, checkpoint.Size)
		response := &wire.ReceiptResponse{Checkpoint: checkpoint.Note, Proof: ledger.JoinHashes(proof)}
		return &wire.ClientResponse{Answer: &wire.ClientResponse_Receipt{Receipt: response}}, record, err
	})
}

func (s *Server) record(index uint64) ([]byte, error) {
	at, encoded, err := s.backend.Batch(index)
	if err != nil {
		return nil, err
	}
	if entries, err := atomicbcast.BatchEntries(encoded); err == nil {
		for entry := range entries {
			if at == index {
				return entry.AppendRecord(nil), nil
			}
			at++
		}
	}
	return nil, fmt.Errorf("the batch at index %d is damaged", index)
}

func (s *Server) consistency(ctx context.Context, c *caller, request *wire.ConsistencyRequest) error {
	older, newer := request.GetOlder(), request.GetNewer()
	if older > newer || newer == 0 {
		return fmt.Errorf("%w: a log of %d cannot extend one of %d", ErrInvalid, newer, older)
	}
	if _, err := s.covering(ctx, c, newer-1); err != nil {
		return err
	}
	return s.sendBounded(ctx, c, func() (*wire.ClientResponse, []byte, error) {
		proof, err := s.backend.Tree().ProveConsistency(older, newer)
		response := &wire.ConsistencyResponse{Proof: ledger.JoinHashes(proof)}
		return &wire.ClientResponse{Answer: &wire.ClientResponse_Consistency{Consistency: response}}, nil, err
	})
}

// covering checks that the caller may read, and waits a moment for a checkpoint
// that covers index.
func (s *Server) covering(ctx context.Context, c *caller, index uint64) (ledger.Cosigned, error) {
	if err := s.mayRead(c.key); err != nil {
		return ledger.Cosigned{}, err
	}
	return s.pollCheckpoint(ctx, min(index, ledger.MaxSize)+1)
}

// sendBounded builds an answer within the bounds on memory and on disk readers.
// While the answer travels it holds only its own size, and no turn at the disk.
func (s *Server) sendBounded(ctx context.Context, c *caller, build func() (*wire.ClientResponse, []byte, error)) error {
	account := s.outgoing.open(c.key)
	if err := account.reserve(ctx, wire.MaxPageSize, s.timeouts.admission); err != nil {
		return err
	}
	held := wire.MaxPageSize
	defer func() { account.release(held) }()
	if err := s.disk.Acquire(ctx, 1); err != nil {
		return err
	}
	response, body, err := build()
	s.disk.Release(1)
	if err != nil {
		return err
	}
	spare := max(held-cap(body), 0)
	account.release(spare)
	held -= spare
	return c.send(response, body)
}

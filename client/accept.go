package client

import (
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// accept verifies an acknowledgement, and hands out the indexes that it proves.
// It fails if the member lied, or if its checkpoint is a former roster's and is not
// confirmed yet. The batches then go to another member, which does not order them
// again, but confirms that checkpoint or sends a later one.
func (s *session) accept(l *lane, response *wire.SubmitResponse) error {
	var checkpoint ledger.Cosigned
	for _, p := range response.GetPlacements() {
		if len(s.flights) == 0 || p.GetSequence() < s.flights[0].batch.Sequence {
			continue // another member was quicker
		}
		f := s.flights[0]
		first := checkpoint.Note == nil
		if first {
			var err error
			checkpoint, err = s.directory.present().believe(l.member, response.GetCheckpoint())
			if err != nil {
				return err
			}
		}
		// The leaves name the session and the sequence, so the proof fits no other batch.
		proof, err := ledger.SplitHashes(p.GetProof())
		if err == nil {
			err = checkpoint.VerifyRange(p.GetIndex(), f.batch.Leaves(), proof)
		}
		if err != nil {
			return falseAnswer(fmt.Errorf("index %d: %w", p.GetIndex(), err))
		}
		if first {
			s.learn(l, f)
		}
		s.review(f)
		s.land(f, p.GetIndex())
		s.hint = 0
		if f.batch.Len() == 1 && len(s.flights) == 0 {
			s.hint = int(response.GetCoordinator())
		}
	}
	return nil
}

func (s *session) land(f *flight, index uint64) {
	s.flights[0], s.flights = nil, s.flights[1:]
	s.bytes -= len(f.batch.Bytes())
	s.lastIndex = index
	for i, waiter := range f.waiters {
		waiter <- placement{session: f.batch.Session, sequence: f.batch.Sequence + uint64(i), index: index + uint64(i)}
	}
	if s.acknowledged != nil {
		began := time.Now()
		s.acknowledged(index, f.batch.Len())
		s.excuse(time.Since(began))
	}
	s.progress = time.Now()
	s.queue.acknowledge(f.batch.Len())
}

// excuse keeps a caller's slow callback from being held against a member.
func (s *session) excuse(d time.Duration) {
	if d > linger {
		for _, f := range s.flights {
			f.sealed = f.sealed.Add(d)
		}
	}
}

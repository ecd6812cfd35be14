package pbft

import (
	"crypto/sha256"
	"errors"
	"fmt"

	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
)

// slot is what is known about one sequence number. It keeps one message of each
// kind from each replica, that of the latest view, so liars cannot make it grow.
type slot struct {
	// accepted is the latest pre-prepare, with this replica's signature.
	accepted wire.PrePrepare
	// prepared is the latest certificate, and preparedBatch its batch.
	prepared      wire.Certificate
	preparedBatch []byte
	// decided is the batch to execute, once that is certain.
	decided []byte
	from    []votes
}

type votes struct {
	prepare    wire.Prepare
	commit     wire.Vote
	checkpoint wire.Checkpoint
	decided    wire.Digest
}

func (s *slot) acceptedIn(view uint64) bool {
	return s.accepted.Batch != nil && s.accepted.View == view
}
func (s *slot) preparedIn(view uint64) bool { return s.preparedBatch != nil && s.prepared.View == view }

func (s *slot) count(match func(*votes) bool) (n int) {
	for i := range s.from {
		if match(&s.from[i]) {
			n++
		}
	}
	return n
}

// signatures collects those that pick returns.
func (s *slot) signatures(pick func(*votes) ([]byte, bool)) (all []wire.Signature) {
	for i := range s.from {
		if signature, ok := pick(&s.from[i]); ok {
			all = append(all, wire.Signature{Replica: i + 1, Bytes: signature})
		}
	}
	return all
}

func (r *Replica) inWindow(sequence uint64) bool {
	return sequence > r.stable.Sequence && sequence-r.stable.Sequence <= r.cfg.window()
}

// slot returns nil outside the water marks.
func (r *Replica) slot(sequence uint64) *slot {
	if r.log[sequence] == nil && r.inWindow(sequence) {
		r.log[sequence] = &slot{from: make([]votes, r.cfg.Replicas)}
	}
	return r.log[sequence]
}

func (r *Replica) onPrePrepare(from int, m wire.PrePrepare) error {
	if from != r.cfg.primary(m.View) {
		return fmt.Errorf("a pre-prepare for view %d, which the sender does not lead", m.View)
	}
	s := r.slot(m.Sequence)
	if s == nil || m.View != r.view || r.changing || s.acceptedIn(m.View) {
		return nil
	}
	if digest, ok := r.carried[m.Sequence]; ok && digest != m.Digest {
		return errors.New("a pre-prepare that goes against its own new view")
	}
	if err := r.checkBatch(m.Batch, m.Digest); err != nil {
		return err
	}
	if err := r.onPrepare(from, m.Prepare); err != nil {
		return err
	}
	r.accept(m.Sequence, m.Batch)
	return nil
}

func (r *Replica) checkBatch(batch []byte, digest wire.Digest) error {
	if sha256.Sum256(batch) != digest {
		return errors.New("a batch that does not match its digest")
	}
	requests, err := wire.DecodeBatch(batch)
	for i := 0; err == nil && i < len(requests); i++ {
		err = r.checkRequest(requests[i])
	}
	return err
}

// accept votes for a batch: with a pre-prepare at the primary, and a prepare elsewhere.
func (r *Replica) accept(sequence uint64, batch []byte) {
	s := r.slot(sequence)
	own := wire.Prepare{Vote: wire.Vote{View: r.view, Sequence: sequence, Digest: sha256.Sum256(batch)}}
	own.Signature = r.cfg.sign(own)
	s.accepted, s.from[r.cfg.Self-1].prepare = wire.PrePrepare{Prepare: own, Batch: batch}, own
	r.multicast(r.ownVote(s))
	r.advance(s)
}

func (r *Replica) ownVote(s *slot) wire.Message {
	if r.leads() {
		return s.accepted
	}
	return s.accepted.Prepare
}

// onPrepare keeps votes for later views too, since they can outrun the new view.
func (r *Replica) onPrepare(from int, m wire.Prepare) error {
	s := r.slot(m.Sequence)
	if s == nil || m.View < r.view || s.preparedIn(m.View) {
		return nil
	}
	kept := &s.from[from-1].prepare
	if kept.Sequence != 0 && kept.View >= m.View {
		return nil
	}
	if !r.cfg.signed(from, wire.Prepare{Vote: m.Vote}, m.Signature) {
		return errors.New("a vote with a false signature")
	}
	*kept = m
	r.advance(s)
	return nil
}

func (r *Replica) onCommit(from int, m wire.Commit) {
	if s := r.slot(m.Sequence); s != nil && m.View >= s.from[from-1].commit.View {
		s.from[from-1].commit = m.Vote
		r.advance(s)
	}
}

// advance applies the paper's predicates prepared and committed.
func (r *Replica) advance(s *slot) {
	if r.changing || !s.acceptedIn(r.view) {
		return
	}
	vote := s.accepted.Vote
	if !s.preparedIn(r.view) {
		signatures := s.signatures(func(v *votes) ([]byte, bool) { return v.prepare.Signature, v.prepare.Vote == vote })
		if len(signatures) < r.cfg.quorum() {
			return
		}
		s.prepared, s.preparedBatch = wire.Certificate{Vote: vote, Signatures: signatures[:r.cfg.quorum()]}, s.accepted.Batch
		s.from[r.cfg.Self-1].commit = vote
		r.multicast(wire.Commit{Vote: vote})
	}
	if s.decided == nil && s.count(func(v *votes) bool { return v.commit == vote }) >= r.cfg.quorum() {
		s.decided = s.accepted.Batch
	}
}

// execute runs the next batch, if it is decided.
func (r *Replica) execute() bool {
	s := r.log[r.executed+1]
	if s == nil || s.decided == nil {
		return false
	}
	requests, err := wire.DecodeBatch(s.decided)
	for _, m := range requests {
		if !r.cfg.isClient(m.Client) {
			err = fmt.Errorf("a request of unknown client %d", m.Client)
			break
		}
		if last := r.lastReply(m.Client); m.Timestamp > last.Timestamp {
			*last = r.service.apply(r.cfg.Clients[m.Client-r.cfg.Replicas-1], m)
			r.reply(m.Client)
			r.settle(m.Client)
		}
	}
	if err != nil {
		r.err = fmt.Errorf("the others have ordered %w: check that all have the same Config", err)
		return false
	}
	r.executed++
	if r.executed%uint64(r.cfg.Interval) == 0 {
		r.checkpoint()
	}
	return true
}

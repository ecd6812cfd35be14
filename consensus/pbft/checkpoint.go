package pbft

import (
	"errors"
	"fmt"
	"maps"

	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
)

// checkpoint signs the state after the batch just executed.
func (r *Replica) checkpoint() {
	st, err := r.service.snapshot(r.executed)
	if err != nil {
		r.err = err
		return
	}
	r.states[r.executed] = st
	own := wire.Checkpoint{Point: st.point}
	own.Signature = r.cfg.sign(own)
	r.multicast(own)
	r.tally(r.cfg.Self, own)
	r.learn(r.ahead)
}

func (r *Replica) onCheckpoint(from int, m wire.Checkpoint) error {
	if s := r.slot(m.Sequence); s == nil || s.from[from-1].checkpoint.Sequence != 0 {
		return nil
	}
	if !r.cfg.signed(from, wire.Checkpoint{Point: m.Point}, m.Signature) {
		return errors.New("a checkpoint with a false signature")
	}
	r.tally(from, m)
	return nil
}

func (r *Replica) tally(from int, m wire.Checkpoint) {
	s := r.slot(m.Sequence)
	s.from[from-1].checkpoint = m
	signatures := s.signatures(func(v *votes) ([]byte, bool) { return v.checkpoint.Signature, v.checkpoint.Point == m.Point })
	if len(signatures) >= r.cfg.quorum() {
		r.learn(wire.Stable{Point: m.Point, Signatures: signatures[:r.cfg.quorum()]})
	}
}

func (r *Replica) checkStable(m wire.Stable) error {
	if m.Sequence != 0 && !r.cfg.proven(wire.Checkpoint{Point: m.Point}, m.Signatures) {
		return errors.New("a checkpoint that no quorum signed")
	}
	return nil
}

func (r *Replica) onStable(m wire.Stable) error {
	if m.Sequence <= r.stable.Sequence {
		return nil
	}
	err := r.checkStable(m)
	if err == nil {
		r.learn(m)
	}
	return err
}

// learn takes a proven checkpoint. One that lies ahead waits for the next tick,
// because the last few commits are usually on their way, and cheaper than a state.
func (r *Replica) learn(m wire.Stable) {
	if m.Sequence <= r.executed {
		r.collect(m)
	} else if m.Sequence > r.ahead.Sequence {
		r.ahead = m
	}
}

// collect moves the water marks up to a proven checkpoint, and drops what is below.
func (r *Replica) collect(m wire.Stable) {
	if m.Sequence <= r.stable.Sequence {
		return
	}
	if own := r.states[m.Sequence]; own != nil && own.point != m.Point {
		r.err = fmt.Errorf("the state after batch %d differs from a quorum's: check that the application is deterministic", m.Sequence)
	}
	r.stable = m
	maps.DeleteFunc(r.log, func(sequence uint64, _ *slot) bool { return sequence <= m.Sequence })
	maps.DeleteFunc(r.states, func(sequence uint64, _ *state) bool { return sequence < m.Sequence })
	r.fetchIfBehind()
}

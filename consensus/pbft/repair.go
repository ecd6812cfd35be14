package pbft

import (
	"crypto/sha256"

	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
)

// ticksPerTimeout lets a lost message be sent again before the view is given up.
const ticksPerTimeout = 8

// onTick makes up for lost messages, which the paper leaves to the network.
func (r *Replica) onTick() {
	r.multicast(wire.Status{View: r.view, Changing: r.changing, Stable: r.stable.Sequence, Executed: r.executed})
	for i := range r.peers {
		r.peers[i].helped = false
	}
	r.forward()
	if t := r.transfer; t != nil {
		t.idle++
		if t.idle > ticksPerTimeout/2 {
			r.askNextSource()
		}
	} else if r.executed == r.executedAtTick {
		r.collect(r.ahead)
	}
	r.executedAtTick = r.executed
}

// onStatus sends a replica what it seems to lack.
func (r *Replica) onStatus(from int, m wire.Status) {
	p := &r.peers[from-1]
	stuck := m.Executed == p.status.Executed
	p.status = m
	if p.serving != nil && m.Executed >= p.serving.point.Sequence {
		p.serving = nil
	}
	if p.helped {
		return
	}
	p.helped = true
	if m.Stable < r.stable.Sequence {
		r.send(from, r.stable)
	}
	if m.View < r.view || (m.View == r.view && m.Changing) {
		if r.changing {
			r.sendViewChange(from)
		} else if r.view > 0 {
			r.send(from, r.newView)
		}
	}
	for sequence := r.stable.Sequence + 1; stuck && r.inWindow(sequence); sequence++ {
		if s := r.log[sequence]; s != nil && sequence > m.Stable {
			r.resend(from, m, sequence, s)
		}
	}
}

func (r *Replica) resend(to int, status wire.Status, sequence uint64, s *slot) {
	if own := s.from[r.cfg.Self-1].checkpoint; own.Sequence != 0 {
		r.send(to, own)
	}
	if sequence > status.Executed && s.decided != nil {
		r.send(to, wire.Decided{Sequence: sequence, Batch: s.decided})
	}
	// One that has executed a batch must still vote for it again in a new view.
	if sequence > min(status.Executed, r.executed) && status.View == r.view && s.acceptedIn(r.view) {
		r.send(to, r.ownVote(s))
		if s.preparedIn(r.view) {
			r.send(to, wire.Commit{Vote: s.prepared.Vote})
		}
	}
}

// onDecided believes f+1 replicas, since one of them is correct. It lets a replica
// keep up whatever view it is in.
func (r *Replica) onDecided(from int, m wire.Decided) {
	s := r.slot(m.Sequence)
	if s == nil || s.decided != nil {
		return
	}
	digest := sha256.Sum256(m.Batch)
	s.from[from-1].decided = digest
	if s.count(func(v *votes) bool { return v.decided == digest }) > r.cfg.Faults {
		s.decided = m.Batch
	}
}

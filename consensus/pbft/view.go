package pbft

import (
	"crypto/sha256"
	"errors"
	"slices"
	"time"

	wire "github.com/pawl-bft/pawl/internal/family/pbftwire"
)

// maxDoublings keeps the timeout from overflowing.
const maxDoublings = 16

// watch runs the timer: in a view while a request waits, and between views once a
// quorum has left. A replica that is alone in its doubt therefore does not run ahead.
func (r *Replica) watch(now time.Time) {
	if !r.timer.IsZero() && !now.Before(r.timer) {
		r.leave(r.view + 1)
	}
	runs := len(r.waiting) > 0 && r.transfer == nil
	if r.changing {
		runs = r.viewLeftFor(r.cfg.quorum()) >= r.view
	}
	if !runs {
		r.timer = time.Time{}
	} else if r.timer.IsZero() {
		r.timer = now.Add(r.cfg.Timeout << min(r.failures, maxDoublings))
	}
}

// viewLeftFor returns the latest view that so many replicas have asked for, or passed.
func (r *Replica) viewLeftFor(replicas int) uint64 {
	views := make([]uint64, len(r.peers))
	for i := range r.peers {
		views[i] = r.peers[i].change.View
	}
	slices.Sort(views)
	return views[len(views)-replicas]
}

// leave stops voting, and tells all what may have been decided so far.
func (r *Replica) leave(view uint64) {
	r.view, r.changing, r.timer = view, true, time.Time{}
	r.failures++
	own := wire.ViewChange{Replica: r.cfg.Self, View: view, Stable: r.stable}
	for sequence := r.stable.Sequence + 1; r.inWindow(sequence); sequence++ {
		if s := r.log[sequence]; s != nil && s.preparedBatch != nil {
			own.Prepared, own.Batches = append(own.Prepared, s.prepared), append(own.Batches, s.preparedBatch)
		}
	}
	own.Signature = r.cfg.sign(own.Unsigned())
	r.peers[r.cfg.Self-1].change = own
	for to := 1; to <= r.cfg.Replicas; to++ {
		if to != r.cfg.Self {
			r.sendViewChange(to)
		}
	}
	r.announceView()
}

func (r *Replica) sendViewChange(to int) {
	m := r.peers[r.cfg.Self-1].change
	if to != r.cfg.primary(m.View) {
		m.Batches = nil
	}
	r.send(to, m)
}

// checkViewChange is the paper's correct-view-change.
func (r *Replica) checkViewChange(m wire.ViewChange) error {
	if !r.cfg.isReplica(m.Replica) || !r.cfg.signed(m.Replica, m.Unsigned(), m.Signature) {
		return errors.New("a view change with a false signature")
	}
	last := m.Stable.Sequence
	for _, c := range m.Prepared {
		if c.Sequence <= last || c.Sequence-m.Stable.Sequence > r.cfg.window() || c.View >= m.View {
			return errors.New("a view change with a certificate that is out of place")
		}
		last = c.Sequence
		if !r.cfg.proven(wire.Prepare{Vote: c.Vote}, c.Signatures) {
			return errors.New("a view change with a batch that no quorum prepared")
		}
	}
	return r.checkStable(m.Stable)
}

func (r *Replica) onViewChange(from int, m wire.ViewChange) error {
	if m.Replica != from {
		return errors.New("a view change in another's name")
	}
	if m.View <= r.peers[from-1].change.View || m.View < r.view {
		return nil
	}
	if err := r.checkViewChange(m); err != nil {
		return err
	}
	// Without this a liar could make a view carry a batch that nobody else still has.
	matches := func(c wire.Certificate, batch []byte) bool { return c.Digest == sha256.Sum256(batch) }
	if r.cfg.primary(m.View) == r.cfg.Self && !slices.EqualFunc(m.Prepared, m.Batches, matches) {
		return errors.New("a view change without its batches")
	}
	r.peers[from-1].change = m
	r.learn(m.Stable)
	if view := r.viewLeftFor(r.cfg.Faults + 1); view > r.view {
		r.leave(view)
	}
	r.announceView()
	return nil
}

// announceView starts the view that this replica leads, once a quorum asks for it.
func (r *Replica) announceView() {
	if !r.changing || !r.leads() {
		return
	}
	m := wire.NewView{View: r.view}
	for i := range r.peers {
		if change := r.peers[i].change; change.View == r.view {
			m.Changes = append(m.Changes, change)
		}
	}
	if len(m.Changes) < r.cfg.quorum() {
		return
	}
	m.Signature = r.cfg.sign(m)
	r.multicast(m)
	stable, carried := merge(m.Changes)
	r.enter(m, stable, carried)
	for _, c := range carried {
		if r.inWindow(c.Sequence) {
			r.accept(c.Sequence, c.batch)
		}
	}
}

// onNewView is the paper's correct-new-view. Any replica may pass the message on.
func (r *Replica) onNewView(m wire.NewView) error {
	// A primary that gets its own back has started again, and must not lead twice.
	if m.View < r.view || (m.View == r.view && !r.changing) || r.cfg.primary(m.View) == r.cfg.Self {
		return nil
	}
	if !r.cfg.signed(r.cfg.primary(m.View), wire.NewView{View: m.View, Changes: m.Changes}, m.Signature) {
		return errors.New("a new view with a false signature")
	}
	if len(m.Changes) < r.cfg.quorum() {
		return errors.New("a new view that no quorum asked for")
	}
	for i, change := range m.Changes {
		if change.View != m.View || (i > 0 && change.Replica <= m.Changes[i-1].Replica) {
			return errors.New("a new view with a view change that is out of place")
		}
		if err := r.checkViewChange(change); err != nil {
			return err
		}
	}
	stable, carried := merge(m.Changes)
	r.enter(m, stable, carried)
	return nil
}

func (r *Replica) enter(m wire.NewView, stable wire.Stable, carried []carry) {
	r.view, r.changing, r.newView, r.timer = m.View, false, m, time.Time{}
	r.collect(stable)
	r.assigned, r.carried = stable.Sequence+uint64(len(carried)), map[uint64]wire.Digest{}
	for _, c := range carried {
		r.carried[c.Sequence] = c.Digest
	}
	for i := range r.waiting {
		r.waiting[i].proposed = false
	}
}

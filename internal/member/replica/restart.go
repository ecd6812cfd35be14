package replica

import (
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
)

// Waive lets a restart go ahead without members that are gone for good.
func (r *Replica) Waive(c *roster.Change) error {
	if err := r.seating.roster().Waived(c, r.seating.epoch, r.cfg.Verify); err != nil {
		return err
	}
	if len(c.Absent) > absent(r.blackout.waiver) {
		r.note(Warning, "the admins let the cluster restart without members %v", c.Absent)
		r.blackout.waiver, r.gossip.due = c, true
	}
	return nil
}

func (r *Replica) waiverReceived(body []byte) (useful bool) {
	c, err := roster.ParseChange(body)
	return err == nil && len(c.Absent) > absent(r.blackout.waiver) && r.Waive(c) == nil
}

// absent counts the members that a waiver names. It orders an epoch's waivers.
func absent(waiver *roster.Change) int {
	if waiver == nil {
		return 0
	}
	return len(waiver.Absent)
}

func (r *Replica) waived(member int) bool {
	return r.blackout.waiver != nil && slices.Contains(r.blackout.waiver.Absent, member)
}

func (r *Replica) restartReceived(body []byte) (useful bool) {
	s, err := roster.ParseSignedRestart(body)
	return err == nil && r.acceptRestart(s)
}

func (r *Replica) acceptRestart(s roster.SignedRestart) bool {
	if _, known := r.records.signedRestart(s.Epoch); known || s.Epoch != r.seating.epoch || !r.seating.roster().Binds(s, r.cfg.Verify) {
		return false
	}
	r.records.restarts = append(r.records.restarts, s)
	r.saveRecords()
	r.wake(r.now)
	return true
}

// obeyRestart runs before each step of the core, in replay too.
func (r *Replica) obeyRestart() {
	s := &r.seating
	restart, ok := r.records.restart(s.epoch)
	for ; ok && restart.Instance <= r.core.Decided() && r.err == nil; restart, ok = r.records.restart(s.epoch) {
		if restart.Instance != r.core.Decided() || restart.Checkpoint != r.tree().Checkpoint() {
			r.fail(fmt.Errorf("the cluster restarted without this member at index %d, and this member has gone on to %d: "+
				"keep its data folder for the entries in between, and start it with an empty one", restart.Checkpoint.Size, r.tree().Size()))
			return
		}
		for _, n := range restart.Streams {
			if r.mayStartAlone(n.Member, n.Origin) {
				s.start(n.Member, n.Origin)
			}
		}
		s.restarts, s.epoch = append(s.restarts, restart), s.epoch+1
		r.note(Warning, "the cluster has restarted after a blackout, at index %d", restart.Checkpoint.Size)
		r.core.Abandon()
		r.rebuild(r.core.Snapshot())
	}
	if r.latched() && r.records.latch.Instance <= r.core.Decided() {
		r.core.Halt()
	}
}

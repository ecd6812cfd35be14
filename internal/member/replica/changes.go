package replica

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/wormhole"
)

// admit says which batches the current instance may order. A node key can put
// nothing in the log but its own rejoin, once.
func (r *Replica) admit(b atomicbcast.Delivery) bool {
	s := &r.seating
	if !s.roster().Admit(b.Session.Client, b.Kind) {
		return false
	}
	if b.Kind != atomicbcast.Change || s.roster().Admins.Has(b.Session.Client) {
		return true
	}
	c, ok := r.ownRejoin(b.Session.Client, b.Data)
	if !ok || slices.Contains(s.rejoining, c.Stream) {
		return false
	}
	s.rejoining = append(s.rejoining, c.Stream)
	return true
}

func rejoinChange(member, stream int, origin wormhole.Mark) *roster.Change {
	return &roster.Change{Op: roster.Rejoin, Member: roster.Member{Number: member}, Stream: stream, Origin: origin}
}

// ownRejoin returns the change if it is a rejoin that the key may order alone.
//
// Any counter value is a safe origin, as no id has two digests. A journal value
// is not: its owner could name one that it can reach again by redefining the
// journal. That takes the admins, who trust it as they did at enrolment.
func (r *Replica) ownRejoin(key roster.Key, data []byte) (*roster.Change, bool) {
	s := &r.seating
	c, err := roster.ParseChange(data)
	if err != nil || !slices.Equal(data, rejoinChange(c.Member.Number, c.Stream, c.Origin).Bytes()) {
		return nil, false
	}
	rejoins := 0
	for _, t := range s.streams {
		if t.member == c.Member.Number && t.version == s.roster().Version {
			rejoins++
		}
	}
	return c, s.roster().Seats(c.Member.Number, key) && c.Stream == s.streamOf(c.Member.Number) &&
		rejoins <= limit.Rejoins && r.mayStartAlone(c.Member.Number, c.Origin)
}

func (r *Replica) mayStartAlone(member int, origin wormhole.Mark) bool {
	old := r.seating.stream(r.seating.streamOf(member))
	_, convicted := r.core.Ordered(old.number)
	return old.number != 0 && !convicted && !journaled(old.origin) && !journaled(origin)
}

// applyChanges carries out the changes that one instance has ordered.
func (r *Replica) applyChanges(batches []atomicbcast.Delivery) {
	s := &r.seating
	before, changed := s.roster(), false
	for _, b := range batches {
		err := r.applyChange(b, before)
		if changed = changed || err == nil; err == nil {
			r.results.add(b, nil)
		} else {
			r.results.add(b, []byte(err.Error()))
		}
	}
	if s.rejoining = nil; changed {
		s.epoch++
	}
}

// applyChange's errors go into the snapshot, so they must be the same on all
// members.
func (r *Replica) applyChange(b atomicbcast.Delivery, before *roster.Roster) error {
	s := &r.seating
	if c, ok := r.ownRejoin(b.Session.Client, b.Data); ok {
		s.start(c.Member.Number, c.Origin)
		r.note(Info, "member %d has rejoined", c.Member.Number)
		return nil
	}
	c, err := roster.ParseChange(b.Data)
	if err != nil {
		return errors.New("this is not a membership change")
	}
	if s.roster() != before {
		return errors.New("another change was ordered at the same time: make this one again")
	}
	if err := before.Approved(c, r.cfg.Verify); err != nil {
		return err
	}
	next, err := before.Apply(c)
	if err != nil {
		return err
	}
	member, origin := c.Member.Number, c.Origin
	if c.Op == roster.Add || c.Op == roster.Replace {
		verifier, err := r.cfg.Verifier(c.Member.WormholeKind, c.Member.WormholeIdentity)
		if err != nil {
			return errors.New("the new member's wormhole identity cannot be read: enrol it again")
		}
		origin = verifier.Origin()
	}
	if c.Op == roster.Rejoin && (c.Stream != s.streamOf(member) || journaled(origin) != journaled(s.stream(c.Stream).origin)) {
		return fmt.Errorf("that does not describe the current stream of member %d: make the change again", member)
	}
	next.From, next.Restarts = r.tree().Size(), slices.Clone(s.restarts)
	s.rosters, s.changed = append(s.rosters, next), r.core.Decided()
	if c.Op == roster.Remove {
		s.end(member)
	} else if c.Op != roster.SetKeys {
		s.start(member, origin)
	}
	r.note(Info, "roster version %d holds from index %d; members: %d", next.Version, next.From, len(next.Members))
	return nil
}

package epoch

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/wormhole"
)

// Admit says which batches the current instance may order. A node key can put
// nothing in the log but its own rejoin, once.
func (t *Table) Admit(b atomicbcast.Delivery) bool {
	if !t.Roster().Admit(b.Session.Client, b.Kind) {
		return false
	}
	if b.Kind != atomicbcast.Change || t.Roster().Admins.Has(b.Session.Client) {
		return true
	}
	c, ok := t.OwnRejoin(b.Session.Client, b.Data)
	if !ok || slices.Contains(t.rejoining, c.Stream) {
		return false
	}
	t.rejoining = append(t.rejoining, c.Stream)
	return true
}

// Rejoin returns the change that ends a member's stream, and starts its next at origin.
func Rejoin(member, stream int, origin wormhole.Mark) *roster.Change {
	return &roster.Change{Op: roster.Rejoin, Member: roster.Member{Number: member}, Stream: stream, Origin: origin}
}

// OwnRejoin returns the change in data, if it is a rejoin that the key may order
// without the admins.
func (t *Table) OwnRejoin(key roster.Key, data []byte) (*roster.Change, bool) {
	c, err := roster.ParseChange(data)
	if err != nil || !slices.Equal(data, Rejoin(c.Member.Number, c.Stream, c.Origin).Bytes()) {
		return nil, false
	}
	member, rejoins := c.Member.Number, 0
	for _, s := range t.streams {
		if s.Member == member && s.version == t.Roster().Version {
			rejoins++
		}
	}
	return c, t.Roster().Seats(member, key) && c.Stream == t.StreamOf(member) &&
		rejoins <= limit.Rejoins && t.MayStartAlone(member, c.Origin)
}

// MayStartAlone reports whether a member may start a new stream at origin without
// the admins.
//
// Any counter value is a safe origin, as no id has two digests. A journal value is
// not: its owner could name one that it can reach again by redefining the journal.
// That takes the admins, who trust it as they did at enrolment.
func (t *Table) MayStartAlone(member int, origin wormhole.Mark) bool {
	old := t.Stream(t.StreamOf(member))
	return old.Number != 0 && !t.cfg.Convicted(old.Number) && !Journaled(old.Origin) && !Journaled(origin)
}

// Apply carries out the changes that one instance has ordered, which has brought
// the log to size. It returns why each was refused, or nil. Those errors go into
// snapshots, so their text must be the same on all members, of every release.
func (t *Table) Apply(changes []atomicbcast.Delivery, size uint64, out *step.Out) []error {
	before := t.Roster()
	var refusals []error
	for _, b := range changes {
		refusals = append(refusals, t.apply(b, before, size, out))
	}
	t.rejoining = nil
	if slices.Contains(refusals, nil) {
		t.epoch++
	}
	return refusals
}

func (t *Table) apply(b atomicbcast.Delivery, before *roster.Roster, size uint64, out *step.Out) error {
	if c, ok := t.OwnRejoin(b.Session.Client, b.Data); ok {
		t.start(c.Member.Number, c.Origin)
		out.Note(step.Info, "member %d has rejoined", c.Member.Number)
		return nil
	}
	c, err := roster.ParseChange(b.Data)
	if err != nil {
		return errNoChange
	}
	if c.Op == roster.Switch {
		return t.switchOn(c, size, out)
	}
	if t.Roster() != before {
		return errors.New("another change was ordered at the same time: make this one again")
	}
	if err := before.Approved(c, t.cfg.Verify); err != nil {
		return err
	}
	next, err := before.Apply(c)
	if err != nil {
		return err
	}
	member, origin := c.Member.Number, c.Origin
	if c.Op == roster.Add || c.Op == roster.Replace {
		verifier, err := t.cfg.Verifier(c.Member.WormholeKind, c.Member.WormholeIdentity)
		if err != nil {
			return errors.New("the new member's wormhole identity cannot be read: enrol it again")
		}
		origin = verifier.Origin()
	}
	if c.Op == roster.Rejoin && (c.Stream != t.StreamOf(member) || Journaled(origin) != Journaled(t.Stream(c.Stream).Origin)) {
		return fmt.Errorf("that does not describe the current stream of member %d: make the change again", member)
	}
	next.From, next.Restarts = size, slices.Clone(t.restarts)
	t.rosters = append(t.rosters, next)
	if c.Op == roster.Remove {
		t.end(member)
	} else if c.Op != roster.SetKeys {
		t.start(member, origin)
	}
	out.Note(step.Info, "roster version %d holds from index %d; members: %d", next.Version, next.From, len(next.Members))
	return nil
}

// Restart ends the epoch as a restart record says.
func (t *Table) Restart(r roster.Restart) {
	for _, s := range r.Streams {
		if t.MayStartAlone(s.Member, s.Origin) {
			t.start(s.Member, s.Origin)
		}
	}
	t.restarts = append(t.restarts, r)
	t.epoch++
}

// end retires a member's stream when this epoch ends.
func (t *Table) end(member int) {
	for i, s := range t.streams {
		if s.Member == member && s.until == never {
			t.streams[i].until = t.epoch + 1
		}
	}
}

// start gives a member a new stream from the next epoch on.
func (t *Table) start(member int, origin wormhole.Mark) {
	t.end(member)
	t.streams = append(t.streams, Stream{
		Number: t.streams[len(t.streams)-1].Number + 1, Member: member, Origin: origin,
		version: t.Roster().Version, since: t.epoch + 1, until: never,
	})
}

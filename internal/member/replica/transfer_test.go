package replica

import (
	"testing"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

// The liar keeps its signature for the last snapshot to itself, so that only it can
// offer that one. It does so once, and is gone. Then the link to the correct peer flaps.
func TestTransferGoesOnAfterALiarsOfferAndALostLink(t *testing.T) {
	c := newRig(t, journals, func(cfg *Config) { cfg.SnapshotInterval, cfg.Retain = 1, 1 })
	c.start(2, 3)
	for range 12 {
		c.mustOrder(2)
	}
	c.run(2 * time.Second)
	withhold := func(from int, m *wire.MemberMessage) {
		if from == 3 && m.GetReport() != nil {
			m.GetReport().Snapshots = nil
		}
	}
	c.edit = func(from, _ int, m *wire.MemberMessage) bool {
		withhold(from, m)
		return true
	}
	two, three := c.hosts[2], c.hosts[3]
	for three.vouching.Newest() == two.vouching.Newest() {
		c.mustOrder(2)
		c.run(2 * time.Second)
	}

	offered, flaps := false, 0
	c.edit = func(from, _ int, m *wire.MemberMessage) bool {
		withhold(from, m)
		if from == 2 && m.GetChunk() != nil && flaps == 0 {
			flaps++
			return false
		}
		offered = offered || (from == 3 && m.GetSnapshotOffer() != nil)
		return from != 3 || m.GetReport() != nil || m.GetSnapshotOffer() != nil
	}
	c.start(1)
	one := c.hosts[1]
	c.tick = func() {
		if offered && three.Replica != nil {
			c.stop(3)
		}
		if flaps == 1 {
			flaps++
			one.Disconnected(2)
			two.Disconnected(1)
			c.step(1)
			one.Connected(2)
			two.Connected(1)
		}
	}
	c.until("the offer and the flap", func() bool { return offered && flaps == 2 })
	c.mustOrder(2)
}

// The liar is removed while member 1 is down, and keeps its signature from the handover.
// Member 2 alone can then vouch for snapshots, but member 1 cannot know that. It must
// still get the frames of the change, and sign the handover.
func TestNothingIsPrunedBeyondAMissingHandover(t *testing.T) {
	c := newRig(t, journals, func(cfg *Config) { cfg.SnapshotInterval, cfg.Retain = 1, 1 })
	c.edit = func(from, _ int, m *wire.MemberMessage) bool {
		if from == 3 && m.GetReport() != nil {
			m.GetReport().Handover, m.GetReport().Snapshots = nil, nil
		}
		return from != 3 || m.GetRecord() == nil
	}
	c.start(2, 3)
	for range 12 {
		c.mustOrder(2)
	}
	two := c.hosts[2]
	removal := &roster.Change{Op: roster.Remove, Member: roster.Member{Number: 3}}
	removal.Approve([32]byte{}, privateKey(adminKey))
	c.submit(2, c.signedBatch(adminKey, atomicbcast.Change, removal.Bytes()))
	c.until("the removal", func() bool { return two.Roster().Version == 1 })
	c.run(2 * time.Second)
	c.stop(3)

	c.start(1)
	c.mustOrder(1)
	c.until("member 2 to prune, now that it has the handover", func() bool { return two.Store().Base().Instance > 0 })
}

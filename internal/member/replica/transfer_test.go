package replica

import (
	"testing"
	"time"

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

package replica

import (
	"slices"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/sim"
)

// closeUp steps the members a millisecond apart, and keeps each folder as it was at
// its last sync. Member 1 coordinates first.
func closeUp(t *testing.T) *rig {
	c := newRig(t, journals)
	c.pace = time.Millisecond
	for _, h := range c.hosts {
		h.synced = vfs.NewMem()
	}
	return c
}

// loseUnsynced stops a member, and takes back all that it wrote since its last sync.
func (c *rig) loseUnsynced(member int) {
	c.stop(member)
	c.hosts[member].folder = c.hosts[member].synced
}

// compareFolder steps one member alone: it asks its wormhole, and judges by the answer.
func (c *rig) compareFolder(member int) {
	c.t.Helper()
	c.step(member)
	c.step(member)
	if !c.hosts[member].doubt.Trusted() {
		c.t.Fatalf("member %d does not trust its folder", member)
	}
}

func (h *host) horizonKnown() bool {
	_, known := h.Horizon()
	return known
}

// Member 2 lies: it votes, signs, and is never heard of again. Member 1 loses power
// before it has synced that vote, and member 3 has seen nothing and votes for ⊥.
func TestCheckpointHoldsThoughItsDecisionIsForgotten(t *testing.T) {
	for name, journalSurvives := range map[string]bool{"sound journal": true, "journal without its last write": false} {
		t.Run(name, func(t *testing.T) {
			c := closeUp(t)
			one, two, three := c.hosts[1], c.hosts[2], c.hosts[3]
			seeded := map[*host]sim.Wormhole{one: *one.hole, two: *two.hole}
			c.start(1, 2)
			c.until("both to order", func() bool { return one.ordering() && two.ordering() })
			c.submit(1, c.batch(8))
			c.until("a checkpoint", func() bool { return one.cosignedSize() == 1 })
			if one.syncs != 1 || two.syncs != 1 {
				t.Fatalf("the checkpoint took %d and %d syncs, want those of the drafts", one.syncs, two.syncs)
			}
			acknowledged := one.checkpoints.Cosigned().Root
			c.loseUnsynced(1)
			if !journalSurvives {
				*one.hole = seeded[one]
			}

			c.stop(2)
			two.folder, *two.hole = vfs.NewMem(), seeded[two]
			c.start(3, 2)
			c.until("member 3 to order", three.ordering)
			c.stop(2)
			c.submit(3, c.batch(8))
			c.until("member 3 to vote", func() bool { return len(three.core.OwnVotes()) > 0 })
			c.loseUnsynced(3)
			c.start(3)
			c.compareFolder(3)
			if !three.horizonKnown() {
				t.Fatal("a vote for ⊥ has left member 3 unsure of its horizon")
			}

			c.start(1)
			c.compareFolder(1)
			if one.log.tree.Size() != 0 || one.horizonKnown() {
				t.Fatalf("member 1 has %d entries after the power cut; horizon known: %v", one.log.tree.Size(), one.horizonKnown())
			}
			c.until("both messages", func() bool { return three.cosignedSize() == 2 })
			if root, err := three.log.tree.RootAt(1); err != nil || root != acknowledged || !one.horizonKnown() {
				t.Errorf("the first entry has changed: %v, error %v; horizon known: %v", root != acknowledged, err, one.horizonKnown())
			}
		})
	}
}

func TestDecisionIsSyncedWithoutAnotherDraft(t *testing.T) {
	c := closeUp(t)
	one := c.hosts[1]
	c.start(1, 2)
	c.submit(1, c.batch(8))
	c.until("a second sync", func() bool { return one.syncs == 2 })
	c.loseUnsynced(1)
	c.start(1)
	c.compareFolder(1)
	if one.log.tree.Size() != 1 || !one.horizonKnown() {
		t.Errorf("%d entries after a power cut; horizon known: %v", one.log.tree.Size(), one.horizonKnown())
	}
}

func TestSpareMemberSignsWhatALiarShowsToItAlone(t *testing.T) {
	c := closeUp(t)
	one := c.hosts[1]
	c.start(1, 2, 3)
	c.until("member 1 to order", one.ordering)
	// Reports would bring the checkpoint too, but much later.
	c.edit = func(from, to int, m *wire.MemberMessage) bool {
		return to != 1 || m.GetFrame() != nil || (from == 3 && m.GetCheckpoint() != nil)
	}
	c.submit(1, c.batch(8))
	c.until("a checkpoint", func() bool { return one.cosignedSize() == 1 })
	if signers := one.checkpoints.Cosigned().Signers; !slices.Equal(signers, []int{1, 3}) {
		t.Errorf("it was signed by %v", signers)
	}
}

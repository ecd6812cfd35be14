package replica

import (
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/format/wire"
)

// settled reports whether a member would tell a reader that its checkpoint is the newest.
func (h *host) settled() bool {
	size, known := h.Horizon()
	return known && h.cosignedSize() >= size
}

// The liar gets an acknowledgement out, and neither correct member can show it. Member 2
// is cut off from its peers, though not from clients.
func TestMemberKnowsThatALiarMayHoldALargerCheckpoint(t *testing.T) {
	c := newRig(t, journals)
	c.edit = func(from, to int, m *wire.MemberMessage) bool {
		if r := m.GetReport(); from == 3 && r != nil {
			r.Checkpoint = nil
		}
		return from != 2 && to != 2 && (from != 3 || (m.GetCheckpoint() == nil && m.GetRecord() == nil))
	}
	c.start(1, 2, 3)
	c.mustOrder(3)
	one, two := c.hosts[1], c.hosts[2]
	ticket, err := two.Barrier()
	c.must(err)
	c.run(time.Minute)
	if one.cosignedSize() != 0 || one.settled() || two.passed >= ticket {
		t.Fatalf("member 1 has cosigned %d, and is settled: %v; member 2 has passed barrier %d", one.cosignedSize(), one.settled(), two.passed)
	}

	c.edit = nil
	c.stop(3)
	c.until("the barrier", func() bool { return two.passed >= ticket })
	if size, _ := two.Horizon(); size != 1 {
		t.Errorf("after its barrier member 2 has %d entries, want the acknowledged one and no other", size)
	}
	c.until("both to settle", func() bool { return one.settled() && two.settled() })
}

func TestBarrierOutlivesAnEpoch(t *testing.T) {
	c := runningRig(t, noJournals)
	c.stop(2, 3)
	one := c.hosts[1]
	ticket, err := one.Barrier()
	c.must(err)
	c.run(time.Second)
	c.powerCut(2, 3)
	c.start(2, 3)
	c.until("the barrier", func() bool { return one.passed >= ticket })
	if one.Status().Epoch == 0 {
		t.Error("the barrier should have been abandoned by a restart, and made again")
	}
}

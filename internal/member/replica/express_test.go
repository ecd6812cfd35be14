package replica

import (
	"slices"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/express"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// rigInRun has a run open, which member 1 leads. Its members attest once a minute.
func rigInRun(t *testing.T) *rig {
	t.Helper()
	c := newRig(t, journals, func(cfg *Config) {
		cfg.Founding, cfg.Program, cfg.Express.AttestEvery = feature.Set{feature.Express}, feature.Follower(), time.Minute
	})
	c.start(1, 2, 3)
	c.awaitRun(1)
	return c
}

func (c *rig) awaitRun(count uint64) {
	c.t.Helper()
	c.until("a run to open", func() bool {
		return !slices.ContainsFunc([]int{1, 2, 3}, func(n int) bool {
			s := c.hosts[n].Express()
			return s.State != express.Open || s.Runs < count
		})
	})
}

func TestRunUsesTheWormholeOnlyToAttest(t *testing.T) {
	c := rigInRun(t)
	before := c.hosts[2].store.LastPosition(2)
	for n := range 30 {
		c.mustOrder(1 + n%3)
	}
	if signed := c.hosts[2].store.LastPosition(2) - before; signed != 0 {
		t.Fatalf("%d signatures for 30 messages", signed)
	}
	c.run(3 * time.Minute)
	if signed := c.hosts[2].store.LastPosition(2) - before; signed != 1 || c.hosts[2].Express().State != express.Open {
		t.Errorf("%d signatures in three idle minutes, and the member is %v", signed, c.hosts[2].Express().State)
	}
}

func TestCopyThatAnAttestationExposesAbstains(t *testing.T) {
	for _, copied := range []bool{false, true} {
		c := rigInRun(t)
		old := c.hosts[2].folder.Clone()
		c.mustOrder(2)
		c.run(2 * time.Minute)
		c.stop(2, 3)
		if copied {
			c.hosts[2].folder = old
		}
		c.start(2)
		// Without member 3, the run ends only if member 2's closing counts.
		if ordered := c.orders(1, time.Minute); ordered == copied {
			t.Fatalf("on a copy: %v; two members order: %v%s", copied, ordered, c)
		}
		c.start(3)
		c.mustOrder(2)
	}
}

func TestEmptyFolderFetchesALongRun(t *testing.T) {
	c := rigInRun(t)
	for range 300 {
		c.mustOrder(1)
	}
	c.stop(3)
	c.hosts[3].folder = vfs.NewMem()
	c.start(3)
	c.awaitRun(2)
	c.mustOrder(3)
	if s := c.hosts[3].Status(); s.Size != 301 || s.Express.Blocks != 301 {
		t.Errorf("member 3 has %d entries in %d blocks", s.Size, s.Express.Blocks)
	}
}

func TestCensoredBatchTakesTheWormholes(t *testing.T) {
	c := rigInRun(t)
	c.edit = func(_, _ int, m *wire.MemberMessage) bool { return m.GetPass() == nil }
	if !c.orders(2, 2*time.Second) || c.hosts[2].Express().Closed != express.BatchOverdue {
		t.Errorf("member 2 has closed for the reason %q%s", c.hosts[2].Express().Closed, c)
	}
}

//go:build linux

package operations_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func awaitRun(t *testing.T, c *harness.Cluster) {
	t.Helper()
	require.Eventually(t, "an express run to open", func() bool {
		return strings.Contains(c.Command(nil, "status", "--json").Wait().Stdout, `"express":true`)
	})
}

// sumOf adds one series up over all members.
func sumOf(t *testing.T, c *harness.Cluster, series string) (sum float64) {
	t.Helper()
	for member := range c.Nodes {
		sum += c.Monitor(member+1).Value(t, series)
	}
	return sum
}

// orderWithoutWormholes tries until a run outlasts a few messages. On a busy machine, a
// member may be late for one.
func orderWithoutWormholes(t *testing.T, c *harness.Cluster) {
	t.Helper()
	require.Eventually(t, "a run to order messages without a signature of a wormhole", func() bool {
		awaitRun(t, c)
		signatures, blocks := sumOf(t, c, "pawl_wormhole_sign_seconds_count"), sumOf(t, c, "pawl_express_blocks_total")
		for i := range 3 {
			c.Must("submit", fmt.Sprint("message ", i))
		}
		return sumOf(t, c, "pawl_wormhole_sign_seconds_count") == signatures && sumOf(t, c, "pawl_express_blocks_total") > blocks
	})
}

func TestExpressRunOutlivesADeathAndABlackout(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{Init: []string{"--express", "on", "--journal", "off"}})
	c.Start()
	orderWithoutWormholes(t, c)

	c.Node(1).Kill()
	c.Must("submit", "with two members")
	c.Monitor(2).Await(t, "pawl_express_open", 0)
	status := c.Command(nil, "status").Wait().Stdout
	if !strings.Contains(status, "No express run is open") || !strings.Contains(status, "Member 2 closed the last run because") {
		t.Errorf("the status does not say what became of the run:\n%s", status)
	}
	c.Start(1)
	orderWithoutWormholes(t, c)

	before := c.SameLog()
	for _, n := range c.Nodes {
		n.Kill()
		n.TPM.Kill()
		n.TPM.PowerOn()
	}
	c.Start()
	orderWithoutWormholes(t, c)
	c.Node(1).AwaitLog("restarted after a blackout")
	if after := c.SameLog(); !strings.HasPrefix(after, before) {
		t.Errorf("the log was\n%s\nand after the blackout it is\n%s", before, after)
	}

	// A backup replays the runs without the member's key.
	size := c.StatusOf(2).Size
	c.Node(2).Stop()
	saved := harness.Start(t, nil, "backup", "--cluster", c.File, "--data", filepath.Join(c.Dir, "node2", "data"), "--out", filepath.Join(t.TempDir(), "backup"))
	saved.Succeed()
	if said := saved.Stdout() + saved.Stderr(); !strings.Contains(said, fmt.Sprintf("Added %d entries", size)) {
		t.Errorf("the log has %d entries, and the backup says:\n%s", size, said)
	}
}

func TestExpressIsTurnedOnAndOffInARunningCluster(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{Soft: true})
	express := func(mode string) *harness.Process {
		return harness.Start(t, nil, "member", "express", mode, "--cluster", c.File, "--key", setup.Layout{Dir: c.Dir}.AdminKey())
	}
	c.Start()
	c.Must("submit", "before")
	c.Monitor(1).Await(t, "pawl_express_enabled", 0)
	express("off").Fail("off already")

	express("on").Succeed()
	orderWithoutWormholes(t, c)
	express("off").Succeed()
	require.Eventually(t, "all members to turn it off", func() bool { return sumOf(t, c, "pawl_express_enabled") == 0 })
	c.Must("submit", "between")
	if status := c.Must("status"); !strings.Contains(status, `"pawl member express on" turns it on again`) {
		t.Errorf("the status does not say that it is off:\n%s", status)
	}
	express("on").Succeed()
	orderWithoutWormholes(t, c)
	c.SameLog()
}

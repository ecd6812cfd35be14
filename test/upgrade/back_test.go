//go:build linux

package upgrade

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestGoingBackWithoutAMembershipFile(t *testing.T) {
	t.Parallel()
	c := startCluster(t, layout{current, released, released}, pruning...)
	l := startLoad(c)
	c.awaitPruning()
	c.switchTo(released, 1)
	c.Node(2).Stop()
	l.checkCopies()
}

func TestGoingBackWithAMembershipFile(t *testing.T) {
	t.Parallel()
	for cause, makeFile := range map[string]func(mixedCluster, *load){
		"a change":  func(c mixedCluster, _ *load) { c.replaceMember3() },
		"a restart": mixedCluster.restartUnaided,
	} {
		t.Run("after "+cause, func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, allReleased, append([]string{"--journal", "off"}, pruning...)...)
			l := startLoad(c)
			makeFile(c, l)

			// It is enough that the current program has opened the folder.
			n := c.Node(1)
			c.switchTo(current, 1)
			n.Stop()
			const advice = "remove it while the other members are ordering"
			released.start(t, "run", "--config", n.Config).Fail("membership", "its checksum is wrong", advice)
			released.start(t, "check", n.Data).Fail("damaged")

			// The refusal has harmed nothing.
			current.start(t, "check", n.Data).Succeed()
			n.Start()
			c.Converge()
			c.awaitPruning()

			// The advice works, and the member then counts towards a quorum.
			n.Stop()
			require.NoError(t, os.Remove(filepath.Join(n.Data, "membership")))
			n.Program = released.path(t)
			n.Start()
			c.Converge()
			c.Node(2).Stop()
			l.checkCopies()
		})
	}
}

//go:build linux

package upgrade

import (
	"fmt"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/admin"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const restarted = "the cluster has restarted after a blackout"

// blackOut cuts the power of all members and their TPMs, and brings some of them back.
func (c mixedCluster) blackOut(returning ...int) {
	c.t.Helper()
	// A counter that has not moved since the last power cut would leave no gap.
	const wholeSignature = 1 << 10
	for _, n := range c.Nodes {
		answered := n.TPM.Answered()
		require.Eventually(c.t, "each member to sign", func() bool { return n.TPM.Answered() > answered+wholeSignature })
	}
	for _, n := range c.Nodes {
		n.Signal(syscall.SIGKILL)
		n.TPM.Signal(syscall.SIGKILL)
	}
	for _, n := range c.Nodes {
		n.Kill()
	}
	for _, member := range returning {
		c.Node(member).TPM.PowerOn()
	}
	c.Start(returning...)
}

// awaitAdvice waits until each of the members has a gap, and names the command.
func (c mixedCluster) awaitAdvice(members ...int) {
	c.t.Helper()
	for _, member := range members {
		require.Eventually(c.t, fmt.Sprintf("member %d to wait for a restart", member), func() bool {
			s := c.StatusOf(member)
			return s.Gap != nil && strings.Contains(s.Reason, "pawl member restart")
		})
	}
}

// restartUnaided has all three members return from a blackout.
func (c mixedCluster) restartUnaided(l *load) {
	c.t.Helper()
	c.blackOut(1, 2, 3)
	for _, n := range c.Nodes {
		n.AwaitLog(restarted)
	}
	c.Converge()
	l.progress()
}

// restartWithout3 has members 1 and 2 return from a blackout, and a program waive the third.
func (c mixedCluster) restartWithout3(l *load, signer program) {
	c.t.Helper()
	remaining := []int{1, 2}
	c.blackOut(remaining...)
	c.awaitAdvice(remaining...)
	c.run(signer, "member", "restart", "3", "--yes")
	for _, member := range remaining {
		c.Node(member).AwaitLog(restarted)
	}
	l.progress()
}

func TestBlackoutsInAMixedCluster(t *testing.T) {
	t.Parallel()
	// The lowest number latches first, so the order matters. Members 1 and 2, which
	// remain after the second blackout, take every pair of programs.
	for _, members := range []layout{
		{current, released, released},
		{released, released, current},
		{released, current, current},
		{current, current, released},
	} {
		for _, signer := range programs {
			t.Run(fmt.Sprintf("%s/waived by %s", members, signer), func(t *testing.T) {
				t.Parallel()
				c := startCluster(t, members, "--journal", "off")
				l := startLoad(c)
				c.restartUnaided(l)
				c.restartWithout3(l, signer)
				l.checkCopies()
			})
		}
	}
}

// A released member ignores a second waiver that names no more members than the first.
// The way out is to upgrade it in the middle of the blackout.
func TestUpgradeLetsASecondWaiverThrough(t *testing.T) {
	t.Parallel()
	c := startCluster(t, layout{released, released, current}, "--journal", "off")
	l := startLoad(c)
	c.blackOut(1, 2)
	c.awaitAdvice(1, 2)
	without3 := filepath.Join(t.TempDir(), "without3.json")
	c.run(released, "member", "restart", "3", "--yes", "--propose", without3)

	// Member 2 dies for good and member 3 returns, while that waiver is on its way.
	c.Node(2).Kill()
	c.Node(3).TPM.PowerOn()
	c.Start(3)
	c.awaitAdvice(1, 3)
	first := require.Value(admin.LoadProposals(require.Value(cluster.Load(c.File)).ID, without3))
	require.NoError(t, clustertest.OpenClient(t, c.File, filepath.Join(c.Dir, "admin.key")).Waive(t.Context(), 1, first.Bytes()))
	require.Eventually(t, "member 1 to pass the waiver on", func() bool { return len(c.StatusOf(3).Waiver) > 0 })

	n := c.Node(1)
	n.Stop()
	n.Program = current.path(t)
	n.Start()
	c.awaitAdvice(1)
	c.run(current, "member", "restart", "2", "--yes")
	l.checkCopies()
}

func TestRestartsStoredByTheReleaseOpen(t *testing.T) {
	t.Parallel()
	c := startCluster(t, allReleased, "--journal", "off")
	l := startLoad(c)
	c.restartUnaided(l)
	c.restartWithout3(l, released)
	before := c.StatusOf(1)

	// Each opens its folder alone, so no peer can make up for a record that it misreads.
	l.pause(func(log []string) {
		c.Node(1).Stop()
		c.Node(2).Stop()
		for _, n := range c.Nodes[:2] {
			current.start(t, "check", n.Data).Succeed()
			n.Program = current.path(t)
			n.Start()
			require.Eventually(t, fmt.Sprintf("member %d to replay both restarts", n.Number), func() bool {
				s := c.StatusOf(n.Number)
				return s.Epoch == before.Epoch && s.Size == uint64(len(log))
			})
			n.Stop()
		}
	})
	c.Start(1, 2)
	l.checkCopies()
}

//go:build linux

package membership

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/admin"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// awaitAdvice waits until each of the members has a gap, and names the command.
func awaitAdvice(t *testing.T, c *harness.Cluster, members ...int) {
	t.Helper()
	for _, number := range members {
		require.Eventually(t, fmt.Sprintf("member %d to wait for a restart", number), func() bool {
			s := c.StatusOf(number)
			return s.Gap != nil && strings.Contains(s.Reason, "pawl member restart")
		})
	}
}

// relocate returns a copy of the cluster file in which some members are at spare
// ports of the test's.
func relocate(t *testing.T, c *harness.Cluster, members ...int) string {
	t.Helper()
	const spare = 90
	text := read(t, c.File)
	for _, number := range members {
		port := c.BasePort + number - 1
		text = strings.Replace(text, fmt.Sprint("127.0.0.1:", port), fmt.Sprint("127.0.0.1:", port+spare), 1)
	}
	return save(t, "cluster.yaml", text)
}

func TestRestartWithoutAMemberThatStillAnswers(t *testing.T) {
	c, l := withoutJournals(t)
	blackOut(t, c)
	// Member 3 and the others look for each other in the wrong place. Only the
	// admin's file has all three where they are.
	c.Node(3).Flags = []string{"--cluster", relocate(t, c, 1, 2, 3)}
	flags := []string{"--cluster", relocate(t, c, 3), "--key", filepath.Join(c.Dir, "admin.key")}
	restore(c, 1, 2, 3)
	awaitAdvice(t, c, 1, 2)

	restart := harness.Start(t, strings.NewReader("restart\n"), append([]string{"member", "restart", "3"}, flags...)...)
	restart.Succeed()
	beforeQuestion, _, asked := strings.Cut(restart.Stderr(), `Type "restart"`)
	if !asked || !strings.Contains(beforeQuestion, "WARNING: member 3 still runs") {
		t.Errorf("no warning comes before the question:\n%s", restart.Stderr())
	}
	l.progress()
	member(t, c, "remove", append([]string{"3"}, flags...)...).Succeed()
	c.Node(3).Kill()
	l.finish()
	l.check(c.SameLog())
}

func TestSecondWaiverForAnotherMember(t *testing.T) {
	c, l := withoutJournals(t)
	blackOut(t, c)
	without2, without3 := filepath.Join(t.TempDir(), "without2.json"), filepath.Join(t.TempDir(), "without3.json")
	restore(c, 1, 2)
	awaitAdvice(t, c, 1, 2)
	member(t, c, "restart", "3", "--yes", "--propose", without3).Succeed()

	// Member 2 dies for good and member 3 returns, while that waiver is on its way.
	cut(c, 2)
	restore(c, 3)
	awaitAdvice(t, c, 1, 3)
	member(t, c, "restart", "2", "--yes", "--propose", without2).Succeed()
	file := require.Value(cluster.Load(c.File))
	first := require.Value(admin.LoadProposals(file.ID, without3))
	require.NoError(t, clustertest.OpenClient(t, c.File, filepath.Join(c.Dir, "admin.key")).Waive(t.Context(), 1, first.Bytes()))
	require.Eventually(t, "member 1 to show the waiver", func() bool { return len(c.StatusOf(1).Waiver) > 0 })

	member(t, c, "apply", without2).Fail("serial 1, for member 3", `make it again with "pawl member restart 2"`)
	member(t, c, "restart", "2", "--yes").Succeed()
	l.progress()
	seat(t, c, "replace", 2)
	needs(c, l, 2)
	l.finish()
	l.check(c.SameLog())
}

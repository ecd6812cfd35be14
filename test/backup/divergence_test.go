//go:build linux

package backup_test

import (
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestAMemberOfARestoredClusterMendsItsState(t *testing.T) {
	t.Parallel()
	old := start(t)
	old.Must("kv", "put", "colour", "red")
	submit(t, old, 100, 100)
	c := restore(t, old, "--snapshot-interval", "64KiB")
	wrong := c.Node(3)
	for _, flags := range [][]string{nil, {"--replay"}} {
		wrong.Stop()
		wrong.SetFlaw("!")
		wrong.Start()
		c.Put(30)
		wrong.AwaitLog("this member's state has diverged")
		log, size := c.Must("log", "--json"), require.Value(c.Client().Checkpoint(t.Context())).Size
		require.Eventually(t, "it to have the whole log", func() bool { return c.StatusOf(3).CosignedSize == size })

		wrong.Stop()
		wrong.SetFlaw("")
		harness.Must(t, append([]string{"mend", wrong.Data}, flags...)...)
		// A backup neither trips over the request nor uses it up.
		out := newPath(t)
		backUp(c, out, "--data", wrong.Data).Succeed()
		same(t, "the folder's backup", c.Must("log", "--json", "--backup", out), log)
		wrong.Start()
		wrong.AwaitLog("state is mended")
		same(t, "the mended member's log", c.SameLog(), log)
		c.SameState()
	}
}

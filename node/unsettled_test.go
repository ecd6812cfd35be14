package node_test

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// Two of four members are enough to read, and too few to decide.
func TestMemberRestartedInMidVoteHoldsReadsUntilTheDecision(t *testing.T) {
	t.Parallel()
	c := startCluster(t, setup.Options{Nodes: 4})
	require.Eventually(t, "member 1 orders", func() bool { return c.status(1).State == client.StateOrdering })
	c.Stop(3, 4)
	message := []byte("voted for, and not decided")
	var submitting sync.WaitGroup
	defer submitting.Wait()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	submitting.Go(func() { _, _ = c.client.Submit(ctx, message) })
	// Member 1 coordinates, and drafts its vote in the step that stores the batch.
	require.Eventually(t, "member 1 has the batch", func() bool {
		log, _ := os.ReadFile(filepath.Join(c.DataDir(1), "log-00000001"))
		return bytes.Contains(log, message)
	})
	c.Stop(1)
	c.Start(1)

	reader := c.open(c.ClientKey())
	require.Eventually(t, "a read fails for member 1's doubt", func() bool {
		hasty, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := reader.Checkpoint(hasty)
		if err == nil {
			t.Fatal("member 1 said where the log ends")
		}
		return strings.Contains(err.Error(), "must order again")
	})

	c.Start(3)
	c.expectLog(1, 0, []string{string(message)})
	c.Stop(3)
	if head, err := reader.Checkpoint(t.Context()); err != nil || head.Size != 1 {
		t.Errorf("after the decision the log has %d entries: %v", head.Size, err)
	}
}

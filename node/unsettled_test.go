package node_test

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/serve"
	"github.com/pawl-bft/pawl/internal/p2p"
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

// doubter stands in for a member. It takes no part in ordering, passes no barrier,
// and never knows where the log ends.
type doubter struct {
	serve.Backend
	chain    roster.Chain
	barriers atomic.Int64
}

func (d *doubter) Chain() roster.Chain     { return d.chain }
func (d *doubter) Roster() *roster.Roster  { return d.chain.Latest() }
func (d *doubter) Horizon() (uint64, bool) { return 0, false }

func (d *doubter) Checkpoint(context.Context, uint64) (ledger.Cosigned, error) {
	return ledger.Cosigned{}, nil
}

func (d *doubter) Barrier(ctx context.Context) (uint64, error) {
	d.barriers.Add(1)
	<-ctx.Done()
	return 0, ctx.Err()
}

func TestBarriersOutvoteALiarThatNeverSettles(t *testing.T) {
	t.Parallel()
	c := startCluster(t, setup.Options{Nodes: 3})
	c.Stop(3)
	log := c.submit(nil, "first")

	file := require.Value(cluster.Load(c.ClusterFile()))
	key := require.Value(cluster.LoadKey(c.NodeKey(3)))
	host := require.Value(p2p.NewMemberHost(t.Context(), p2p.MemberOptions{Cluster: file, Self: file.Members[2], Key: key}))
	liar := &doubter{chain: file.Chain}
	server := serve.New(serve.Options{Host: host, Cluster: file, Member: 3, Backend: liar})
	defer server.Close()
	defer host.Close()

	// The second round finds a member that numbers its barriers afresh.
	for range 2 {
		reader, asked := c.open(c.ClientKey()), liar.barriers.Load()
		require.Eventually(t, "a read takes a barrier", func() bool {
			if head, err := reader.Checkpoint(t.Context()); err != nil || head.Size != uint64(len(log)) {
				t.Fatalf("got %d of %d entries: %v", head.Size, len(log), err)
			}
			return liar.barriers.Load() > asked
		})
		c.Stop(1)
		c.Start(1)
	}
	require.NoError(t, host.Close())
	if index := require.Value(c.open(c.ClientKey()).Submit(t.Context(), nil)); index != 1 {
		t.Errorf("the barriers left %d entries", index-1)
	}
}

//go:build linux

package upgrade

import (
	"context"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/p2p"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// askForBarrier sends a member the request that a reader sends when it has found
// somebody unsettled, and reports whether the member has ordered a barrier.
func (c mixedCluster) askForBarrier(member int) bool {
	t := c.t
	t.Helper()
	file := require.Value(cluster.Load(c.File))
	host := require.Value(p2p.NewClientHost(require.Value(cluster.LoadKey(c.Key))))
	defer host.Close()
	ctx, cancel := context.WithTimeout(t.Context(), require.Patience)
	defer cancel()
	stream, err := host.Open(ctx, file.Members[member-1], protocol.ID(wire.ClientProtocol(file.ID)))
	require.NoError(t, err)
	context.AfterFunc(ctx, func() { _ = stream.Reset() })

	request := &wire.ClientRequest{Call: &wire.ClientRequest_Head{Head: &wire.HeadRequest{Settle: true, Barrier: true}}}
	_, err = require.Value(wire.Seal(request, nil)).WriteTo(stream)
	require.NoError(t, err)
	// A member that takes its time sends empty responses, as heartbeats.
	var response wire.ClientResponse
	for proto.Size(&response) == 0 {
		answer, err := wire.Read(stream, wire.MaxResponseHeader, wire.MaxResponseBody)
		require.NoError(t, err)
		require.NoError(t, proto.Unmarshal(answer.Header, &response))
	}
	if len(response.GetHead().GetCheckpoint()) == 0 {
		t.Fatalf("member %d answers with no checkpoint: %v", member, &response)
	}
	return response.GetHead().GetBarrier()
}

// A barrier looks like a rejoin, which members with a journal and without treat differently.
func TestBarrierBesideReleasedMembers(t *testing.T) {
	t.Parallel()
	for _, journal := range []string{"on", "off"} {
		t.Run("journal "+journal, func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, layout{current, released, released}, append([]string{"--journal", journal}, pruning...)...)
			l := startLoad(c)
			l.pause(func(log []string) {
				if c.askForBarrier(2) {
					t.Error("a released member claims to have ordered a barrier")
				}
				before := c.StatusOf(1)
				const barriers = 3
				for range barriers {
					if !c.askForBarrier(1) {
						t.Fatal("member 1 has ordered no barrier")
					}
				}
				require.Eventually(t, "all members to decide the barriers", func() bool {
					return !slices.ContainsFunc(c.Status().Members, func(m client.MemberStatus) bool { return m.Instance < before.Instance+barriers })
				})
				for _, m := range c.Status().Members {
					if m.Size != uint64(len(log)) || m.Epoch != before.Epoch {
						t.Errorf("the log had %d entries in epoch %d, and after the barriers member %d is %+v", len(log), before.Epoch, m.Member, m)
					}
				}
			})
			// Nor may a barrier leave a trace in one program's snapshots and not the other's.
			c.Node(3).Stop()
			c.awaitPruning()
			l.checkCopies()
		})
	}
}

package admin

import (
	"crypto/ed25519"
	"strconv"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestSupportIsCollectedOnceAFalseSignerIsRemoved(t *testing.T) {
	cl := servetest.Start(t, servetest.Options{})
	members := clustertest.OpenClient(t, cl.ClusterFile(), cl.AdminKey())
	approved := func(change roster.Change) *roster.Change {
		change.Version = cl.Log.Roster().Version
		change.Approve(cl.File.ID, require.Value(cluster.LoadKey(cl.AdminKey())))
		return &change
	}
	collect := func() error {
		change := approved(roster.Change{Op: roster.Switch, Features: feature.Set{"a"}})
		statement := change.SupportStatement(cl.File.ID)
		for _, m := range cl.Members {
			signature := ed25519.Sign(m.Key, statement)
			if m.Seat.Number == 2 {
				signature[0] ^= 1
			}
			// A scripted member refuses to support anything, so the signature replaces that.
			m.Lie(func(r *servetest.Response) {
				if r.GetRefusal() != nil {
					r.Answer = &wire.ClientResponse_Support{Support: &wire.SupportResponse{Signature: signature}}
				}
			})
		}
		if err := CollectSupport(t.Context(), members, cl.Log.Roster(), change); err != nil {
			return err
		}
		return cl.Log.Roster().Supported(change, nil)
	}

	liar := require.Advice(t, collect(), `member (\d+) gave a false signature of its support; replace it, or remove it`)[0]
	removal := approved(roster.Change{Op: roster.Remove, Member: roster.Member{Number: require.Value(strconv.Atoi(liar))}})
	require.NoError(t, members.ApplyChange(t.Context(), removal.Bytes()))
	require.NoError(t, collect())
}

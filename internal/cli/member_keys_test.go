package cli

import (
	"errors"
	"io"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// This is no script, since so many ids are more than one argument of a process may hold.
func TestAListOfKeysMayReachTheAdvisedLimit(t *testing.T) {
	t.Parallel()
	ids := make([]string, limit.Keys)
	for i := range ids {
		ids[i] = cluster.PeerID(cluster.PublicKey(cluster.NewKey())).String()
	}
	// The cluster's own client key is in the list too.
	others := func(total int) string { return strings.Join(ids[:total-1], ",") }
	pawl := func(args ...string) error {
		var stderr strings.Builder
		if Run(t.Context(), args, nil, io.Discard, &stderr) != 0 {
			return errors.New(stderr.String())
		}
		return nil
	}
	require.AdvisedNumbersWork(t, limit.Keys+1, `the limit is (\d+); let clients share keys`, func(total int) error {
		return pawl("init", "--dir", filepath.Join(t.TempDir(), "c"), "--nodes", "1", "--writers", others(total))
	})

	c := clustertest.Start(t, setup.Options{Nodes: 1})
	require.AdvisedNumbersWork(t, limit.Keys+1, `the limit is (\d+); let them share keys`, func(total int) error {
		return pawl("member", "clients", "--cluster", c.ClusterFile(), "--key", c.AdminKey(), "--add-writer", others(total))
	})
	one, another := c.Client(), c.Client()
	if a, b := require.Value(one.Submit(t.Context(), nil)), require.Value(another.Submit(t.Context(), nil)); a == b {
		t.Errorf("two clients that share a key were both given index %d", a)
	}
}

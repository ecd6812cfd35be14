package main

import (
	"context"
	"fmt"
	"io"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
)

func TestNumbersGoOnAfterARestart(t *testing.T) {
	// Frequent snapshots make the second run begin with Restore.
	files := setuptest.Init(t, setup.Options{SnapshotInterval: cluster.MinSnapshotInterval})
	next := 1
	for range 2 {
		ctx, stop := context.WithCancel(t.Context())
		var members errgroup.Group
		for member := 1; member <= 3; member++ {
			members.Go(func() error { return run(ctx, io.Discard, []string{"serve", files.NodeFile(member)}) })
		}
		for range 3 {
			var out strings.Builder
			err := run(ctx, &out, []string{"take", files.ClusterFile(), files.ClientKey()})
			if want := fmt.Sprintf("ticket %d for 12D3Koo", next); !strings.HasPrefix(out.String(), want) || err != nil {
				t.Errorf("got %q and %v, want %q", out.String(), err, want)
			}
			next++
		}
		stop()
		if err := members.Wait(); err != nil {
			t.Fatal(err)
		}
	}
}

package node_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/member/signing"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// backUp copies a folder, and returns the function that puts the copy back.
func backUp(t *testing.T, folder string) (restore func()) {
	t.Helper()
	backup := filepath.Join(t.TempDir(), "backup")
	require.NoError(t, os.CopyFS(backup, os.DirFS(folder)))
	return func() {
		require.NoError(t, os.RemoveAll(folder))
		require.NoError(t, os.Rename(backup, folder))
	}
}

func TestOldOrLostFolderRecoversOwnStream(t *testing.T) {
	t.Parallel()
	c := startCluster(t, setup.Options{Nodes: 3})
	log := c.submit(nil, messages("early", 10, 0)...)
	c.Stop(1)
	restore := backUp(t, c.DataDir(1))
	c.Start(1)
	for _, lose := range []func(){restore, func() { require.NoError(t, os.RemoveAll(c.DataDir(1))) }} {
		// With member 3 down, all of these need member 1's votes.
		c.Stop(3)
		log = c.submit(log, messages("late", 10, 0)...)
		c.Stop(1)
		lose()
		c.Start(1)
		log = c.submit(log, messages("recovered", 5, 0)...)
		c.expectLog(1, 0, log)
		c.Start(3)
	}
	if convicted := c.status(2).Convicted; len(convicted) > 0 {
		t.Errorf("members %v contradicted themselves", convicted)
	}
}

func TestRolledBackWormholeStopsTheNode(t *testing.T) {
	t.Parallel()
	for _, folderToo := range []bool{false, true} {
		t.Run(fmt.Sprint("data folder too: ", folderToo), func(t *testing.T) {
			t.Parallel()
			c := startCluster(t, setup.Options{Nodes: 3})
			c.Stop(3)
			log := c.submit(nil, messages("early", 3, 0)...)
			c.Stop(1)
			restoreWormhole, restoreFolder := backUp(t, c.WormholeDir(1)), backUp(t, c.DataDir(1))
			c.Start(1)
			c.submit(log, messages("late", 3, 0)...)
			c.Stop(1)
			if restoreWormhole(); folderToo {
				restoreFolder()
			}
			c.Start(1)
			if err := c.Nodes[1].Wait(); !errors.Is(err, signing.ErrRolledBack) {
				t.Errorf("the node stopped with %v", err)
			}
			delete(c.Nodes, 1)
		})
	}
}

func TestCatchesUpPastPruning(t *testing.T) {
	t.Parallel()
	c := startCluster(t, setup.Options{Nodes: 3, Retain: 10, SnapshotInterval: 128 << 10})
	require.NoError(t, c.client.KV().Put(t.Context(), "early", []byte("1")))
	c.Stop(3)
	require.NoError(t, c.client.KV().Put(t.Context(), "missed", []byte("2")))
	log := make([]string, 2)
	require.Eventually(t, "the others have pruned", func() bool {
		log = c.submit(log, messages("filler", 10, 16<<10)...)
		return c.status(1).FirstIndex > 10 && c.status(2).FirstIndex > 10
	})
	for _, err := range c.client.Read(t.Context(), client.ReadOptions{}) {
		if pruned, ok := errors.AsType[*client.PrunedError](err); !ok || pruned.First <= 10 {
			t.Fatalf("reading pruned entries gave %v", err)
		}
	}
	c.Start(3)
	require.Eventually(t, "member 3 has the snapshot", func() bool { return c.status(3).FirstIndex > 10 })
	// Any sooner, and the snapshot might cover this message too.
	log = c.submit(log, "after")
	c.expectLog(3, uint64(len(log)-1), log)

	// A result needs two members, so member 3's copy of the store is one of them.
	c.Stop(1)
	if value, err := c.client.KV().Get(t.Context(), "missed"); err != nil || string(value) != "2" {
		t.Errorf("got %q, %v", value, err)
	}
}

func TestMendsDamageFromPeers(t *testing.T) {
	t.Parallel()
	c := startCluster(t, setup.Options{Nodes: 3, SnapshotInterval: 256 << 10})
	log := c.submit(nil, messages("precious", 40, 8<<10)...)
	c.expectLog(2, 0, log)
	c.Stop(2)

	// One entry from before the latest snapshot, a run of them, and one after it.
	files, err := filepath.Glob(filepath.Join(c.DataDir(2), "*"))
	require.NoError(t, err)
	damaged := 0
	for _, file := range files {
		content, err := os.ReadFile(file)
		require.NoError(t, err)
		for _, spot := range []struct{ entry, length int }{{2, 1}, {10, 40 << 10}, {39, 1}} {
			if i := strings.Index(string(content), log[spot.entry]); i >= 0 {
				copy(content[i:], slices.Repeat([]byte{0xff}, spot.length))
				damaged++
			}
		}
		require.NoError(t, os.WriteFile(file, content, 0o600))
	}
	sound := func() bool {
		folder, err := vfs.ReadOnlyDir(c.DataDir(2))
		require.NoError(t, err)
		report, err := store.Check(folder)
		require.NoError(t, err)
		return len(report.Damage) == 0
	}
	if damaged != 3 || sound() {
		t.Fatalf("%d spots were damaged, and the check passes: %v", damaged, sound())
	}

	c.Start(2)
	c.expectLog(2, 0, log)
	require.Eventually(t, "the folder is sound", func() bool {
		c.Stop(2)
		defer c.Start(2)
		defer c.expectLog(1, 0, log)
		return sound()
	})
	c.Stop(1, 3)
	c.expectLog(2, 0, log)
}

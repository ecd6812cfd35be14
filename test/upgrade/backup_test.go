//go:build linux

package upgrade

import (
	"path/filepath"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
)

// restore starts a new cluster of one member, which runs that program.
func restore(t *testing.T, backup string, p program, initFlags ...string) mixedCluster {
	t.Helper()
	made := harness.New(t, harness.Options{Nodes: 1, Soft: true, Init: append(initFlags, "--restore", backup)})
	made.Node(1).Program = p.path(t)
	made.Start()
	return mixedCluster{Cluster: made, t: t}
}

func (c mixedCluster) wantValue(key, want string) {
	c.t.Helper()
	if got := c.run(current, "kv", "get", key); got != want+"\n" {
		c.t.Errorf("%s is %q, want %s", key, got, want)
	}
}

func TestBackUpReleasedMembers(t *testing.T) {
	t.Parallel()
	c := startCluster(t, allReleased, pruning...)
	whole, pruned := filepath.Join(t.TempDir(), "whole"), filepath.Join(t.TempDir(), "pruned")
	c.run(released, "kv", "put", "stage", "made")
	c.run(current, "backup", "--out", whole)
	restored := restore(t, whole, current)
	restored.wantValue("stage", "made")
	released.start(t, "run", "--config", restored.Node(1).Config).Fail("restored")

	l := startLoad(c)
	c.awaitPruning()
	l.checkCopies()
	c.refused("stop one and give its folder with --data", "backup", "--out", pruned)
	c.Converge()
	c.Node(1).Stop()
	c.run(current, "backup", "--out", pruned, "--data", c.Node(1).Data)
	restore(t, pruned, current).wantValue("stage", "made")
}

// The application counts only the commands after the switch, so the new members must
// replay the old log with the switch in its place.
func TestRestoreRepeatsASwitch(t *testing.T) {
	t.Parallel()
	c := mixedCluster{Cluster: harness.New(t, harness.Options{Nodes: 1, Soft: true}), t: t}
	c.Node(1).Program = counting.path(t)
	c.Start()
	c.run(current, "kv", "put", "a", "not counted")
	c.run(current, "member", "features", "--on", "count")
	c.run(current, "kv", "put", "b", "counted")

	// The switch is found in the log, then in the cluster file, and then in a snapshot.
	for i, count := range []string{"2", "3", "4"} {
		backup := filepath.Join(t.TempDir(), "backup")
		switch i {
		case 0:
			c.run(current, "backup", "--out", backup)
		case 1:
			c.Node(1).Stop()
			c.run(current, "backup", "--out", backup, "--data", c.Node(1).Data)
		default:
			c.run(current, "backup", "--out", backup, "--from", "1")
		}
		current.start(t, "init", "--dir", filepath.Join(t.TempDir(), "new"), "--restore", backup).Fail("had features on", "give --features")
		c = restore(t, backup, counting, "--features", "count")
		c.wantValue("commands", count)
	}
}

//go:build linux

package backup_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// restore backs a cluster up, stops it, and starts a new one from the backup.
func restore(t *testing.T, old *harness.Cluster, initFlags ...string) *harness.Cluster {
	t.Helper()
	out := newPath(t)
	backUp(old, out).Succeed()
	stopAll(old)
	return start(t, append(initFlags, "--restore", out)...)
}

// extends gets the proof that a cluster's log extends an old cluster's checkpoint, and checks it.
func extends(t *testing.T, c, old *harness.Cluster, checkpoint string) {
	t.Helper()
	since := []string{"--since", checkpoint, "--since-cluster", old.File}
	proof := save(t, c.Must("checkpoint", since...))
	says(t, c.Command(nil, "verify", append(since, proof)...), "The proof is valid")
}

func loseDisk(t *testing.T, n *harness.Node) {
	t.Helper()
	n.Stop()
	require.NoError(t, os.RemoveAll(n.Data))
}

func TestRestoreTwice(t *testing.T) {
	t.Parallel()
	old, out := start(t), newPath(t)
	old.Must("kv", "put", "colour", "red")
	early := save(t, old.Must("checkpoint"))
	submit(t, old, 5000, 500)
	old.Must("kv", "cas", "colour", "red", "green")
	agree(t, old, "release", "v2")
	log, receipt, last := old.SameLog(), save(t, old.Must("receipt", "4321")), save(t, old.Must("checkpoint"))
	backUp(old, out).Succeed()
	old.Must("kv", "put", "colour", "lost")
	lost := save(t, old.Must("checkpoint"))
	stopAll(old)

	says(t, harness.Start(t, nil, "init", "--dir", newPath(t), "--restore", out), "holds entries 0 to 5001", "The last index is 5001", "from index 5002 on is lost")
	c := start(t, "--restore", out)
	same(t, "the restored log", c.SameLog(), log)
	extends(t, c, old, last)
	c.Command(nil, "checkpoint", "--since", lost, "--since-cluster", old.File).Fail("entry 5002, which the restore has lost")
	same(t, "the next index", c.Must("submit", "new"), "5002\n")
	same(t, "the state", c.Must("kv", "get", "colour"), "green\n")
	same(t, "the agreement", agree(t, c, "release", "v3"), "v2")

	// The old cluster's proofs stay its own.
	entry := old.Must("verify", receipt)
	c.Command(nil, "verify", receipt).Fail("another cluster")
	same(t, "the entry of a new receipt", c.Must("verify", save(t, c.Must("receipt", "4321"))), entry)
	c.Command(nil, "checkpoint", "--since", early).Fail("another cluster", "--since-cluster")
	for _, checkpoint := range []string{early, receipt, last} {
		extends(t, c, old, checkpoint)
	}
	c.Command(nil, "checkpoint", "--since", lost, "--since-cluster", old.File).Fail("does not extend", "which the restore has lost")
	backUp(c, out).Fail("it is a backup of another cluster")

	log, between := c.SameLog(), save(t, c.Must("checkpoint"))
	c.Node(3).Stop()
	fromFolder := newPath(t)
	says(t, backUp(c, fromFolder, "--data", c.Node(3).Data), "entries 0 to 5003, under a checkpoint")
	same(t, "the folder's backup", c.Must("log", "--json", "--backup", fromFolder), log)

	third := restore(t, c)
	same(t, "the log after two restores", third.SameLog(), log)
	same(t, "the state", third.Must("kv", "get", "colour"), "green\n")
	same(t, "the agreement", agree(t, third, "release", "v4"), "v2")
	extends(t, third, old, early)
	extends(t, third, c, between)
}

func TestMembersOfARestoredClusterFetchTheOldLog(t *testing.T) {
	t.Parallel()
	old := harness.New(t, harness.Options{Nodes: 1, Soft: true})
	old.Start()
	old.Must("kv", "put", "colour", "red")
	submit(t, old, 3000, 1000)
	c := restore(t, old)
	c.Must("submit", "new")
	log := c.SameLog()

	loseDisk(t, c.Node(1))
	c.Start()
	same(t, "the log after a lost disk", c.SameLog(), log)

	n := c.Node(2)
	n.Stop()
	flip(t, filepath.Join(n.Data, "base-data"))
	if r := harness.Start(t, nil, "check", n.Data).Fail("mends it from its peers"); !strings.Contains(r.Stdout, "base-data is damaged") {
		t.Errorf("check prints:\n%s", r.Stdout)
	}
	n.Start()
	n.AwaitLog("the restored log is whole")
	same(t, "the log after damage", c.SameLog(), log)
	n.Stop()
	harness.Must(t, "check", n.Data)
	n.Start()
	c.Converge()

	dir := filepath.Join(t.TempDir(), "node")
	harness.Must(t, "enrol", "create", "--dir", dir, "--member", "3", "--address", fmt.Sprint("127.0.0.1:", c.BasePort+90), "--tpm", "soft")
	c.Node(3).Stop()
	harness.Must(t, "member", "replace", "--cluster", c.File, "--unattested", filepath.Join(dir, "member.json"), "--out", filepath.Join(dir, "cluster.yaml"))
	c.Nodes[2] = harness.NewNode(t, 3, filepath.Join(dir, "node.yaml"))
	c.Nodes[2].Flags = []string{"--monitor", "off"}
	c.Start()
	if now := c.SameLog(); !strings.HasPrefix(now, log) {
		t.Error("the newcomer's log does not begin with the restored one")
	}
	// A result now takes both members that have fetched all.
	c.Node(2).Stop()
	same(t, "the state", c.Must("kv", "get", "colour"), "red\n")
}

func TestRestoreOfAPrunedLog(t *testing.T) {
	t.Parallel()
	old := start(t, pruning...)
	old.Must("kv", "put", "pruned", "kept")
	prunePast(t, old)
	old.Must("kv", "put", "recent", "replayed")
	last := save(t, old.Must("checkpoint"))
	index := strings.Split(old.Must("verify", "--checkpoint", last), "\t")[0]
	old.Must("submit", "last")
	tail := old.SameLog("--from", index)

	c := restore(t, old, pruning...)
	same(t, "the end of the log", c.SameLog("--from", index), tail)
	c.Command(nil, "receipt", "0").Fail("pruned")
	extends(t, c, old, last)
	state := func(c *harness.Cluster) {
		t.Helper()
		same(t, "the state", c.Must("kv", "get", "pruned")+c.Must("kv", "get", "recent"), "kept\nreplayed\n")
	}
	state(c)

	// Once the members have pruned the old log, a snapshot takes its place.
	prunePast(t, c)
	for _, n := range c.Nodes {
		require.Eventually(t, "the old log's files to go", func() bool {
			return len(require.Value(filepath.Glob(filepath.Join(n.Data, "*base-*")))) == 0
		})
	}
	loseDisk(t, c.Node(1))
	c.Start()
	c.Converge()
	c.Node(2).Stop()
	state(c)
	state(restore(t, c))
}

func TestRestoreRefuses(t *testing.T) {
	t.Parallel()
	one := harness.Options{Nodes: 1, Soft: true}
	old, out, longer, unmade := harness.New(t, one), newPath(t), newPath(t), newPath(t)
	old.Start()
	submit(t, old, 3, 100)
	backUp(old, out).Succeed()
	log := old.SameLog()
	submit(t, old, 1, 100)
	backUp(old, longer).Succeed()
	stopAll(old)
	run := func(args ...string) *harness.Process { return harness.Start(t, nil, args...) }
	run("restore", "--config", old.Node(1).Config, out).Fail("a cluster that was not restored")

	one.Init = []string{"--restore", out}
	c := harness.New(t, one)
	n := c.Node(1)
	require.NoError(t, os.RemoveAll(n.Data))
	n.Start()
	require.Eventually(t, "status to name the fix", func() bool { return strings.Contains(c.StatusOf(1).Reason, "run `pawl restore`") })
	c.Command(nil, "submit", "--timeout", "300ms", "too early").Fail()
	run("restore", "--config", n.Config, out).Fail("stop its node first")
	n.Stop()
	run("restore", "--config", n.Config, longer).Fail("not what the cluster was restored from", "with 3 entries")
	run("restore", "--config", n.Config, "--data", old.Node(1).Data, out).Fail("belongs to cluster", "move it away")
	run("restore", "--config", n.Config, out).Succeed()
	n.Start()
	same(t, "the log", c.SameLog(), log)

	n.Stop()
	flip(t, filepath.Join(n.Data, "base-data"))
	run("check", "--config", n.Config).Fail(`with "pawl restore"`)
	run("restore", "--config", n.Config, out).Succeed()
	run("check", "--config", n.Config).Succeed()

	// The cluster's id covers what it was restored from.
	text := string(require.Value(os.ReadFile(c.File)))
	require.NoError(t, os.WriteFile(c.File, []byte(strings.Replace(text, "size: 3", "size: 2", 1)), 0o600))
	n.Launch().Fail("it belongs to cluster")

	run("init", "--dir", unmade, "--restore", t.TempDir()).Fail("holds no backup")
	flip(t, filepath.Join(out, "entries-0"))
	run("init", "--dir", unmade, "--restore", out).Fail("entries-0 is damaged", "use another copy")
	if _, err := os.Stat(unmade); err == nil {
		t.Error("a refused init has left its folder")
	}
}

func TestRestoreOfAnEmptyLog(t *testing.T) {
	t.Parallel()
	old := start(t)
	agree(t, old, "release", "v2")
	old.Converge()
	c := restore(t, old)
	same(t, "the first index", c.Must("submit", "new"), "0\n")
	same(t, "the agreement", agree(t, c, "release", "v3"), "v2")
}

func TestRestoreGoesOnAfterAFullDisk(t *testing.T) {
	t.Parallel()
	disk := harness.NewSmallDisk(t, 8<<20)
	old, out, dir := harness.New(t, harness.Options{Nodes: 1, Soft: true}), newPath(t), filepath.Join(disk.Dir, "new")
	old.Start()
	submit(t, old, 4, 1_000_000)
	backUp(old, out).Succeed()
	ballast := filepath.Join(disk.Dir, "ballast")
	require.NoError(t, os.WriteFile(ballast, make([]byte, 5<<20), 0o600))
	failed := harness.Start(t, nil, "init", "--dir", dir, "--nodes", "1", "--restore", out).Fail("no space left")
	require.NoError(t, os.Remove(ballast))
	_, advice, _ := strings.Cut(failed.Stderr, "finish with: pawl ")
	says(t, harness.Start(t, nil, strings.Fields(advice)...), "holds the old log")
	if info := require.Value(os.Stat(filepath.Join(dir, "node1", "data", "base-data"))); info.Size() < 4_000_000 {
		t.Errorf("the base has %d bytes", info.Size())
	}
}

func TestRestoreKeepsWhatNoCheckpointCovers(t *testing.T) {
	t.Parallel()
	old, out := start(t), newPath(t)
	old.Must("submit", "first")
	old.Converge()
	old.Must("submit", "acknowledged")
	log, receipt := old.SameLog(), save(t, old.Must("receipt", "1"))
	for _, n := range old.Nodes {
		n.Kill()
	}
	loseLastCheckpoint(t, old.Node(1))
	says(t, backUp(old, out, "--data", old.Node(1).Data), "entry 1, under no checkpoint")
	c := start(t, "--restore", out)
	same(t, "the log", c.SameLog(), log)
	extends(t, c, old, receipt)
}

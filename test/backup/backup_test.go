//go:build linux

package backup_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/member/serve/servetest"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestBackupDownToTheLastMembersFolder(t *testing.T) {
	t.Parallel()
	c, out := start(t), newPath(t)
	says(t, backUp(c, out), "Added 0 entries", "no entries")
	submit(t, c, 5000, 200)
	agree(t, c, "release", "v2")
	c.Converge()
	says(t, backUp(c, out), "Added 5000 entries", "entries 0 to 4999, under a checkpoint", "1 named agreement that f+1 members signed")

	// The checkpoint then needs a handover, which the cluster file lacks.
	first := require.Value(os.ReadFile(c.File))
	harness.Must(t, "member", "clients", "--cluster", c.File, "--add-reader", strings.TrimSpace(harness.Must(t, "key", "new", newPath(t))))
	require.NoError(t, os.WriteFile(c.File, first, 0o600))
	submit(t, c, 10, 10)
	log := c.SameLog()
	c.Node(2).Kill()
	c.Node(3).Kill()
	says(t, backUp(c, out), "Added 11 entries", "entries 0 to 5010, under a checkpoint", "Fewer than f+1 members")
	says(t, c.Command(nil, "verify", out), "The backup is valid")
	same(t, "the backup", c.Must("log", "--json", "--backup", out), log)

	survivor, fromFolder := c.Node(1), newPath(t)
	backUp(c, fromFolder, "--data", survivor.Data).Fail("stop its node first")
	survivor.Kill()
	before := fingerprint(survivor.Data)
	says(t, backUp(c, fromFolder, "--data", survivor.Data), "Added 5011 entries", "1 named agreement on the word of fewer")
	says(t, harness.Start(t, nil, "backup", "--config", survivor.Config, "--out", out), "Added 0 entries", "1 named agreement that f+1")
	same(t, "the data folder", fingerprint(survivor.Data), before)
	same(t, "the folder's backup", c.Must("log", "--json", "--backup", fromFolder), log)
}

// loseLastCheckpoint cuts a killed member's log before its last record of a checkpoint, as
// a power cut may: nothing waits for that record to be synced.
func loseLastCheckpoint(t *testing.T, n *harness.Node) {
	t.Helper()
	const headerSize = 52
	path := filepath.Join(n.Data, "log-00000001")
	segment := require.Value(os.ReadFile(path))
	require.NoError(t, os.Truncate(path, int64(bytes.LastIndex(segment, []byte("pawl/v1/"))-headerSize)))
	require.NoError(t, os.Remove(filepath.Join(n.Data, "mark")))
}

func TestAFolderGivesWhatItDecidedWithoutACheckpoint(t *testing.T) {
	t.Parallel()
	c, out := start(t), newPath(t)
	c.Must("submit", "first")
	c.Converge()
	c.Must("submit", "acknowledged")
	log := c.SameLog()
	c.Node(1).Kill()
	loseLastCheckpoint(t, c.Node(1))
	says(t, backUp(c, out, "--data", c.Node(1).Data), "entry 0, under a checkpoint", "entry 1, under no checkpoint")
	same(t, "the backup", c.Must("log", "--json", "--backup", out), log)
	says(t, backUp(c, out), "Added 0 entries", "entries 0 to 1, under a checkpoint")
}

func TestBackupOfAPrunedLogKeepsWhatItHad(t *testing.T) {
	t.Parallel()
	c, out := start(t, pruning...), newPath(t)
	c.Must("submit", "early")
	early := c.SameLog()
	says(t, backUp(c, out), "entry 0, under a checkpoint")
	prunePast(t, c)
	says(t, backUp(c, out), "entry 0, under a checkpoint", "which it could not copy", "a snapshot of the application")
	kept, rest, _ := strings.Cut(c.Must("log", "--json", "--backup", out), "\n")
	same(t, "the first entry", kept+"\n", early)
	from, _, _ := strings.Cut(strings.TrimPrefix(rest, `{"index":`), ",")
	same(t, "the entries after the gap", rest, c.Must("log", "--json", "--from", from))
}

func TestBackupRefuses(t *testing.T) {
	t.Parallel()
	options := harness.Options{Nodes: 1, Soft: true}
	c, other, out := harness.New(t, options), harness.New(t, options), newPath(t)
	n := c.Node(1)
	wormhole := filepath.Join(filepath.Dir(n.Config), "wormhole")
	unused := filepath.Join(t.TempDir(), "wormhole")
	require.NoError(t, os.CopyFS(unused, os.DirFS(wormhole)))
	c.Start()
	other.Start()
	submit(t, c, 3, 100)
	backUp(c, out).Succeed()
	before := fingerprint(out)

	backUp(other, out).Fail("it is a backup of another cluster", "name a new folder")
	other.Command(nil, "verify", out).Fail("it is a backup of another cluster")
	backUp(c, c.Dir).Fail("holds no backup", "name a new or empty folder")
	backUp(c, out, "--data", t.TempDir()).Fail("holds no data")
	other.Node(1).Stop()
	backUp(c, out, "--data", other.Node(1).Data).Fail("it belongs to cluster")

	// Only a wormhole that is rolled back lets a cluster tell a second story.
	n.Stop()
	require.NoError(t, os.RemoveAll(n.Data))
	for _, e := range require.Value(os.ReadDir(unused)) {
		require.NoError(t, os.Rename(filepath.Join(unused, e.Name()), filepath.Join(wormhole, e.Name())))
		require.NoError(t, os.Chmod(filepath.Join(wormhole, e.Name()), 0o600))
	}
	n.Start()
	submit(t, c, 2, 100)
	backUp(c, out).Fail("the log does not extend it", "ends after 2 entries")
	submit(t, c, 2, 100)
	backUp(c, out).Fail("the log does not extend it", "first 3 entries differ")
	same(t, "the backup", fingerprint(out), before)

	flip(t, filepath.Join(out, "entries-0"))
	backUp(c, out).Fail("entries-0 is damaged", "make a new backup")
	c.Command(nil, "verify", out).Fail("entries-0 is damaged")
}

func TestBackupGoesOnAfterAFullDisk(t *testing.T) {
	t.Parallel()
	disk := harness.NewSmallDisk(t, 8<<20)
	c, out := harness.New(t, harness.Options{Nodes: 1, Soft: true}), filepath.Join(disk.Dir, "backup")
	c.Start()
	submit(t, c, 5000, 1000)
	ballast := filepath.Join(disk.Dir, "ballast")
	require.NoError(t, os.WriteFile(ballast, make([]byte, 5<<20), 0o600))
	backUp(c, out).Fail("no space left", "free some space")
	require.NoError(t, os.Remove(ballast))
	again := backUp(c, out)
	says(t, again, "entries 0 to 4999")
	if strings.Contains(again.Stderr(), "Added 5000") {
		t.Error("it began again from the start")
	}
	same(t, "the backup", c.Must("log", "--backup", out), c.Must("log"))
}

func TestADamagedFolderGivesWhatFollowsTheDamage(t *testing.T) {
	t.Parallel()
	c, out := harness.New(t, harness.Options{Nodes: 1, Soft: true, Init: []string{"--snapshot-interval", "32KiB"}}), newPath(t)
	c.Start()
	submit(t, c, 20, 10)
	submit(t, c, 1, 400_000)
	for range 4 {
		submit(t, c, 20, 1000)
	}
	rest := c.Must("log", "--from", "32")
	n := c.Node(1)
	n.Stop()
	flip(t, filepath.Join(n.Data, "log-00000001"))
	backUp(c, out, "--data", n.Data).Fail("read entry 16", "is damaged", "--from and a later multiple of 16")
	says(t, backUp(c, out, "--data", n.Data, "--from", "32"), "entries 0 to 15, under", "not entries 16 to 31", "entries 32 to 100")
	same(t, "the backup", c.Must("log", "--backup", out, "--from", "16"), rest)
}

func TestBackupGoesOnAfterAKill(t *testing.T) {
	t.Parallel()
	const messages, commitSize = 48, 16 << 20
	c, out := harness.New(t, harness.Options{Nodes: 1, Soft: true}), newPath(t)
	c.Start()
	submit(t, c, messages, 1_000_000)
	first := backUp(c, out)
	require.Eventually(t, "the backup to pass its first commit", func() bool {
		info, err := os.Stat(filepath.Join(out, "entries-0"))
		return err == nil && info.Size() > commitSize+(4<<20)
	})
	first.Kill()
	again := backUp(c, out)
	says(t, again, "entries 0 to 47, under a checkpoint")
	if strings.Contains(again.Stderr(), fmt.Sprint("Added ", messages)) {
		t.Error("it began again from the start")
	}
	says(t, c.Command(nil, "verify", out), "The backup is valid")
}

func TestBackupKeepsNothingFromALiar(t *testing.T) {
	t.Parallel()
	c, out := servetest.Start(t, servetest.Options{Setup: setup.Options{Nodes: 1}}), newPath(t)
	require.Value(clustertest.OpenClient(t, c.ClusterFile(), c.ClientKey()).Submit(t.Context(), []byte("true")))
	c.Members[0].Liar.Lie(func(r *servetest.Response) {
		if r.GetRead() != nil && len(r.Body) > 0 {
			r.Body[len(r.Body)-1]++
		}
	})
	harness.Start(t, nil, "backup", "--cluster", c.ClusterFile(), "--out", out, "--timeout", "5s").Fail("read entry 0", "the proof does not match")
	same(t, "the backup", harness.Must(t, "log", "--cluster", c.ClusterFile(), "--backup", out), "")
}

//go:build linux

package accidents_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/member/divergence"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

var harms = map[string]func(path string) error{
	"removed": os.Remove,
	"emptied": func(path string) error { return os.Truncate(path, 0) },
	"cut":     func(path string) error { return os.Truncate(path, require.Value(os.Stat(path)).Size()/3) },
	"flipped": func(path string) error {
		content := require.Value(os.ReadFile(path))
		content[len(content)*2/3] ^= 0x10
		return os.WriteFile(path, content, 0o600)
	},
}

// victim is a stopped member of an idle cluster, whose folder can be harmed and put back.
type victim struct {
	*harness.Node
	cluster *harness.Cluster
	reader  *client.Client
	restore func()
}

// newVictim orders enough for several snapshots. With retain, members prune so that the
// log starts at a snapshot whose body is gone, and cannot be replayed from there.
func newVictim(t *testing.T, retain string) *victim {
	t.Helper()
	c := harness.New(t, harness.Options{Soft: true, Init: []string{"--snapshot-interval", "128KiB", "--retain", retain}})
	v := &victim{Node: c.Node(3), cluster: c, reader: c.Client()}
	v.Flags = []string{"--log-level", "debug"}
	c.Start()
	// A change of the roster makes the membership file.
	reader := strings.TrimSpace(harness.Must(t, "key", "new", filepath.Join(t.TempDir(), "reader.key")))
	c.Must("member", "clients", "--add-reader", reader)
	writer := c.Client()
	for range 30 {
		pipeline := writer.Pipeline(t.Context(), nil)
		for i := range 40 {
			require.NoError(t, pipeline.Send(fmt.Appendf(nil, "%0200d", i)))
		}
		require.NoError(t, pipeline.Close())
	}
	c.Converge()
	require.Eventually(t, "the member to prune", func() bool { return retain == "0" || c.StatusOf(3).FirstIndex > 0 })
	v.Stop()
	// Only a liar would make these. A start does not parse the evidence.
	plant(t, v.Data, "evidence-00000002", []byte("a frame that convicts its sender"))
	plant(t, v.Data, "waste", noDebts)
	v.restore = harness.Backup(t, v.Data)
	return v
}

// noDebts is the content of a waste file: version 1, as of instance 0, no members.
var noDebts = []byte{1, 0, 0}

// plant writes a twin file.
func plant(t *testing.T, folder, name string, content []byte) {
	require.NoError(t, os.WriteFile(filepath.Join(folder, name), require.Value(twin.Encode(name, content)), 0o600))
}

// harm damages every file that matches one of the patterns.
func (v *victim) harm(t *testing.T, patterns, harm string) {
	t.Helper()
	for pattern := range strings.FieldsSeq(patterns) {
		files := require.Value(filepath.Glob(filepath.Join(v.Data, pattern)))
		if len(files) == 0 {
			t.Fatalf("the folder has no %s", pattern)
		}
		for _, file := range files {
			require.NoError(t, harms[harm](file))
		}
	}
}

func (v *victim) showsDamage(t *testing.T) bool {
	return v.cluster.Monitor(v.Number).Value(t, "pawl_data_damaged") == 1
}

func (v *victim) check(t *testing.T) harness.Result {
	return harness.Start(t, nil, "check", "--config", v.Config).Wait()
}

// follow does what the check says, until the folder is sound, and returns the first verdict.
func (v *victim) follow(t *testing.T) (verdict string) {
	result := v.check(t)
	verdict = result.Stderr
	if strings.Contains(verdict, "will not start") {
		v.Launch().Fail("damaged")
	}
	if strings.Contains(verdict, "will not mend") {
		v.Start()
		if strings.Contains(verdict, "index") {
			v.AwaitLog("cannot be rebuilt")
			require.Eventually(t, "the metrics to show the damage", func() bool { return v.showsDamage(t) })
		}
		v.Stop()
		harness.Start(t, nil, "check", v.Data).Fail("will not mend")
	}
	moved := regexp.MustCompile(`Move (\S+) out of the folder`).FindStringSubmatch(verdict)
	switch {
	case result.Code == 0:
		verdict = "sound"
	case moved != nil:
		require.NoError(t, os.Remove(filepath.Join(v.Data, moved[1])))
		harness.Must(t, "check", v.Data)
	case strings.Contains(verdict, "Move the folder away"):
		require.NoError(t, os.RemoveAll(v.Data))
	case !strings.Contains(verdict, "start the node, which mends it"):
		t.Fatalf("the check gives no advice: %s", verdict)
	}
	v.Start()
	v.AwaitLog("the whole data folder is sound")
	v.cluster.Converge()
	if v.showsDamage(t) {
		t.Error("the metrics show damage in a sound folder")
	}
	v.expectWholeLog(t)
	v.Stop()
	if again := v.check(t); again.Code != 0 {
		t.Errorf("after following %q, the check says:\n%s%s", verdict, again.Stdout, again.Stderr)
	}
	return verdict
}

// expectWholeLog reads the member's own copy from many places. The client verifies the
// proof of each, so this also finds hashes that were rebuilt wrongly.
func (v *victim) expectWholeLog(t *testing.T) {
	t.Helper()
	size := v.cluster.StatusOf(1).Size
	for from := v.cluster.StatusOf(v.Number).FirstIndex; from < size; from += 97 {
		next := from
		for entry, err := range v.reader.Read(t.Context(), client.ReadOptions{From: from, Member: v.Number}) {
			require.NoError(t, err)
			next = entry.Index + 1
		}
		if next != size {
			t.Fatalf("the member's log ends at %d when it is read from %d", next, from)
		}
	}
}

func TestCheckSaysWhatAStartWillDo(t *testing.T) {
	t.Parallel()
	const (
		sound    = "sound"
		byItself = "mends it by itself"
		byPeers  = "mends it from its peers"
		noStart  = "will not start"
		noMend   = "will not mend"
	)
	// These meet every verdict.
	shortForm := []string{
		"unpruned runs-* removed", "unpruned log-* cut", "unpruned membership emptied", "unpruned evidence-* cut",
		"pruned meta emptied", "pruned runs-* removed", "pruned log-* frames-* hashes-* flipped", "pruned snapshot-* flipped",
	}
	// The verdicts are for files that are removed, emptied, cut and flipped.
	type verdicts [4]string
	all := func(v string) verdicts { return verdicts{v, v, v, v} }
	for log, retain := range map[string]string{"unpruned": "0", "pruned": "800"} {
		unlessPruned := func(whole, pruned string) string {
			return map[string]string{"unpruned": whole, "pruned": pruned}[log]
		}
		kinds := map[string]verdicts{
			"meta":       {noStart, noStart, noStart, byItself},
			"log-*":      all(byPeers),
			"closed":     {sound, byItself, byItself, byItself},
			"frames-*":   all(byItself),
			"runs-*":     all(unlessPruned(byItself, noMend)),
			"hashes-*":   all(byItself),
			"snapshot-*": all(unlessPruned(byItself, byPeers)),
			"point-*":    {unlessPruned(sound, byPeers), unlessPruned(byItself, byPeers), unlessPruned(byItself, byPeers), byItself},
			"vouchers-*": {sound, byItself, byItself, byItself},
			"membership": {sound, noStart, noStart, byItself},
			"evidence-*": {sound, noMend, noMend, byItself},
			"waste":      {sound, byItself, byItself, byItself},
			"reserve":    all(sound),

			"frames-* hashes-*":        all(byItself),
			"frames-* runs-* hashes-*": all(unlessPruned(byItself, noMend)),
			"log-* frames-* hashes-*":  all(byPeers),
			"snapshot-* runs-*":        all(unlessPruned(byItself, "may not mend")),
			"snapshot-* hashes-*":      all(unlessPruned(byItself, byPeers)),
		}
		t.Run(log, func(t *testing.T) {
			t.Parallel()
			v := newVictim(t, retain)
			// A sound copy of this file would tell the member that its state is wrong.
			require.NoError(t, os.WriteFile(filepath.Join(v.Data, divergence.File), nil, 0o600))
			if verdict := v.follow(t); !strings.Contains(verdict, byItself) {
				t.Errorf("with an empty %s, the check says: %s", divergence.File, verdict)
			}
			for kind, want := range kinds {
				for i, harm := range []string{"removed", "emptied", "cut", "flipped"} {
					if !longForm() && !slices.Contains(shortForm, log+" "+kind+" "+harm) {
						continue
					}
					v.restore()
					v.harm(t, kind, harm)
					t.Logf("%s %s", kind, harm)
					if verdict := v.follow(t); !strings.Contains(verdict, want[i]) {
						t.Errorf("with %s %s, the check does not say %q: %s", kind, harm, want[i], verdict)
					}
				}
			}
		})
	}
}

func TestCheckKnowsWhoseFolderItIs(t *testing.T) {
	t.Parallel()
	c, other := harness.New(t, harness.Options{Soft: true}), single(t)
	for _, n := range slices.Concat(c.Nodes[:2], other.Nodes) {
		n.Start()
		n.Stop()
	}
	own := c.Node(1)
	harness.Must(t, "check", "--config", own.Config)
	if report := harness.Start(t, nil, "check", c.Node(2).Data).Wait().Stderr; !strings.Contains(report, "belongs to member 2 of cluster") {
		t.Errorf("the check of a bare folder says: %s", report)
	}
	for phrase, from := range map[string]string{"it belongs to member 2, not 1": c.Node(2).Data, "it belongs to cluster": other.Node(1).Data} {
		require.NoError(t, os.RemoveAll(own.Data))
		require.NoError(t, os.Rename(from, own.Data))
		harness.Start(t, nil, "check", "--config", own.Config).Fail(phrase)
		own.Launch().Fail(phrase)
	}
}

func TestCheckPromisesNoPeersToALoneMember(t *testing.T) {
	t.Parallel()
	c := single(t)
	c.Start()
	c.Must("submit", "the only copy")
	c.Node(1).Stop()
	require.NoError(t, os.Remove(filepath.Join(c.Node(1).Data, "log-00000001")))
	harness.Start(t, nil, "check", "--config", c.Node(1).Config).Fail("a start will not mend it", "no other member")
}

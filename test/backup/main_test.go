//go:build linux

// Package backup_test makes backups with the built program, and new clusters from them.
package backup_test

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestMain(m *testing.M) { harness.Main(m) }

// pruning holds the flags of `pawl init` for a cluster that soon prunes.
var pruning = []string{"--retain", "20", "--snapshot-interval", "32KiB"}

// start runs three members on soft wormholes.
func start(t *testing.T, initFlags ...string) *harness.Cluster {
	t.Helper()
	c := harness.New(t, harness.Options{Soft: true, Init: initFlags})
	c.Start()
	return c
}

// submit orders that many messages of about that size.
func submit(t *testing.T, c *harness.Cluster, messages, size int) {
	t.Helper()
	var input strings.Builder
	for i := range messages {
		fmt.Fprintf(&input, "%0*d\n", size, i)
	}
	c.Command(strings.NewReader(input.String()), "submit").Succeed()
}

// prunePast orders messages until every member that is up has pruned the present log and
// one entry more.
func prunePast(t *testing.T, c *harness.Cluster) {
	t.Helper()
	writer := c.Client()
	size := require.Value(writer.Checkpoint(t.Context())).Size
	require.Eventually(t, "the members to prune", func() bool {
		require.Value(writer.Submit(t.Context(), make([]byte, 4<<10)))
		return !slices.ContainsFunc(c.Status().Members, func(m client.MemberStatus) bool { return c.Node(m.Member).Up() && m.FirstIndex <= size })
	})
	c.Converge()
}

// agree has the members propose a value, and returns the decision.
func agree(t *testing.T, c *harness.Cluster, name, value string) (decision string) {
	t.Helper()
	var proposals []*harness.Process
	for _, n := range c.Nodes {
		proposals = append(proposals, harness.Start(t, nil, "agree", "--config", n.Config, "--protocol", "mr", name, value))
	}
	for _, p := range proposals {
		decision = p.Succeed()
	}
	return strings.TrimSpace(decision)
}

// says requires a command to succeed, and to log each of the phrases.
func says(t *testing.T, p *harness.Process, phrases ...string) {
	t.Helper()
	p.Succeed()
	for _, phrase := range phrases {
		if !strings.Contains(p.Stderr(), phrase) {
			t.Fatalf("%s does not say %q:\n%s", p, phrase, p.Stderr())
		}
	}
}

func backUp(c *harness.Cluster, out string, flags ...string) *harness.Process {
	return c.Command(nil, "backup", append(flags, "--out", out)...)
}

func newPath(t *testing.T) string { return filepath.Join(t.TempDir(), "backup") }

func save(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func same(t *testing.T, what, got, want string) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %d lines, %.300q, and want %d lines, %.300q", what, strings.Count(got, "\n"), got, strings.Count(want, "\n"), want)
	}
}

// fingerprint names each file of a folder with its hash.
func fingerprint(dir string) (files string) {
	for _, e := range require.Value(os.ReadDir(dir)) {
		files += fmt.Sprintf("%s %x\n", e.Name(), sha256.Sum256(require.Value(os.ReadFile(filepath.Join(dir, e.Name())))))
	}
	return files
}

// flip changes a bit in the middle of a file.
func flip(t *testing.T, path string) {
	t.Helper()
	content := require.Value(os.ReadFile(path))
	content[len(content)/2] ^= 1
	require.NoError(t, os.WriteFile(path, content, 0o600))
}

func stopAll(c *harness.Cluster) {
	for _, n := range c.Nodes {
		if n.Up() {
			n.Stop()
		}
	}
}

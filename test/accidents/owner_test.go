//go:build linux

package accidents_test

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

var advice = regexp.MustCompile(`(?m)ch(own|mod) -R .*$`)

// unprivileged returns a member that runs as nobody, and has run before.
func unprivileged(t *testing.T, o harness.Options) (*harness.Cluster, *harness.Node) {
	t.Helper()
	if os.Geteuid() != 0 {
		t.Skip("this test changes the owners of files; run it as root")
	}
	c := harness.New(t, o)
	n := c.Node(1)
	n.Wrapper = []string{"setpriv", "--reuid", "nobody", "--regid", "65534", "--clear-groups", "--pdeathsig", "keep"}
	// All the test's folders are in this one, and that is in the harness's.
	own := filepath.Dir(filepath.Dir(c.Dir))
	require.NoError(t, os.Chmod(filepath.Dir(own), 0o711))
	shell(t, "chown -R nobody "+own)
	n.Start()
	c.Must("submit", "before")
	n.Stop()
	return c, n
}

func shell(t *testing.T, script string) {
	t.Helper()
	harness.Spawn(t, exec.Command("sh", "-euc", script)).Succeed()
}

// startFollowingAdvice starts the member. If that fails, it must be with the phrase and
// with a command after which it succeeds.
func startFollowingAdvice(t *testing.T, n *harness.Node, phrase string) (advised bool) {
	t.Helper()
	n.Launch()
	require.Eventually(t, "the member to start or fail", func() bool { return !n.Running() || strings.Contains(n.Stderr(), "msg=started") })
	if n.Running() {
		return false
	}
	command := advice.FindString(n.Fail(phrase).Stderr)
	if command == "" {
		t.Fatalf("no command is advised:\n%s", n.Stderr())
	}
	shell(t, command)
	n.Start()
	return true
}

func TestEachFileThatRootHasLeftIsNamedWithItsFix(t *testing.T) {
	for name, soft := range map[string]bool{"tpm": false, "soft": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c, n := unprivileged(t, harness.Options{Nodes: 1, Soft: soft})
			paths := []string{c.File}
			require.NoError(t, filepath.WalkDir(filepath.Dir(n.Config), func(path string, _ fs.DirEntry, err error) error {
				paths = append(paths, path)
				return err
			}))
			var refused []string
			for _, path := range paths {
				shell(t, "chown root "+path+"; chmod go= "+path)
				if startFollowingAdvice(t, n, path+" belongs to root") {
					refused = append(refused, filepath.Base(path))
				}
				n.Stop()
			}
			for _, name := range []string{"cluster.yaml", "node1", "node.yaml", "node.key", "wormhole", "wormhole.json", "wormhole.lock", "data"} {
				if !slices.Contains(refused, name) {
					t.Errorf("%s is not among the files that were refused: %v", name, refused)
				}
			}
			n.Start()
			c.Must("submit", "after")
		})
	}
}

func TestOneCommandMendsAllThatRootHasRestored(t *testing.T) {
	t.Parallel()
	_, n := unprivileged(t, harness.Options{Nodes: 1, Soft: true})
	dir := filepath.Dir(n.Config)
	for _, mistake := range []struct{ script, phrase string }{
		{"chown -R root *", "belongs to root"},
		{"chown -R daemon *", "run it as daemon"},
		{"chmod -R a-w data wormhole", "and this process runs as nobody; run: chmod"},
		{"rm wormhole/*.lock; chown root wormhole; chmod 755 wormhole", "wormhole belongs to root"},
		{`mv data "../it's data"; ln -s "../it's data" data; chown -R root data/`, "belongs to root"},
	} {
		shell(t, "cd "+dir+"; "+mistake.script)
		if !startFollowingAdvice(t, n, mistake.phrase) {
			t.Errorf("the member has started after %q", mistake.script)
		}
		n.Stop()
	}
}

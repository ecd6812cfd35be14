//go:build linux

package upgrade

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// retain is how many messages a pruning member keeps.
const retain = 60

// pruning holds the flags of `pawl init` for a cluster that prunes every few rounds of a load.
var pruning = []string{"--retain", strconv.Itoa(retain), "--snapshot-interval", "64KiB"}

// layout says which program each of three members runs.
type layout [3]program

var allReleased = layout{released, released, released}

func (l layout) String() string { return fmt.Sprintf("%s,%s,%s", l[0], l[1], l[2]) }

// mixedCluster is three members on swtpm, each of which runs either program.
type mixedCluster struct {
	*harness.Cluster
	t      *testing.T
	prunes bool
}

// startCluster has the release make a cluster, and starts its members.
func startCluster(t *testing.T, members layout, initFlags ...string) mixedCluster {
	t.Helper()
	made := harness.New(t, harness.Options{Program: released.path(t), Init: initFlags})
	c := mixedCluster{Cluster: made, t: t, prunes: slices.Contains(initFlags, "--retain")}
	for i, n := range c.Nodes {
		n.Program = members[i].path(t)
		watch(t, n)
	}
	c.Start()
	c.Converge()
	return c
}

var (
	// alarm matches the lines that accuse a peer, such as that of a conviction.
	alarm = regexp.MustCompile(`level=ERROR|false chunk`)
	// plainEnd matches the causes with which a link ends when a process does, or when
	// both ends have dialled. A member that refuses a message gives another.
	plainEnd = regexp.MustCompile(`error=.*(node has stopped|session shutdown|EOF|reset|closed|context canceled|broken pipe|go away|opened a new link|nothing heard)`)
)

// watch fails the test if the member ever raises an alarm, or drops a link over a
// message. Only the debug level says why a link ended.
func watch(t *testing.T, n *harness.Node) {
	n.Flags = append(n.Flags, "--log-level", "debug")
	t.Cleanup(func() {
		for line := range strings.Lines(n.Log()) {
			if alarm.MatchString(line) || strings.Contains(line, `msg="link down"`) && !plainEnd.MatchString(line) {
				t.Errorf("member %d complains: %s", n.Number, line)
			}
		}
	})
}

// command prepares a client command of either program.
func (c mixedCluster) command(p program, args ...string) *exec.Cmd {
	return exec.Command(p.path(c.t), append(args, "--cluster", c.File, "--timeout", require.Patience.String())...)
}

// run runs a client command, requires success, and returns its stdout.
func (c mixedCluster) run(p program, args ...string) string {
	c.t.Helper()
	return harness.Spawn(c.t, c.command(p, args...)).Succeed()
}

// switchTo stops a member, and starts it again with that program.
func (c mixedCluster) switchTo(p program, member int) {
	c.t.Helper()
	n := c.Node(member)
	n.Stop()
	n.Program = p.path(c.t)
	n.Start()
	c.Converge()
}

// awaitPruning waits until the members that are up have pruned all that the log holds
// now, and returns an index that they have pruned. If only two are up, each then has the
// other's signature on a snapshot with the same bytes as its own.
func (c mixedCluster) awaitPruning() uint64 {
	c.t.Helper()
	var size uint64
	for _, m := range c.Status().Members {
		size = max(size, m.Size)
	}
	// A member that has just been stopped may have decided one round more.
	beyond := size + roundSize
	require.Eventually(c.t, fmt.Sprint("the members to prune entry ", beyond), func() bool {
		return !slices.ContainsFunc(c.Status().Members, func(m client.MemberStatus) bool {
			return c.Node(m.Member).Up() && m.FirstIndex <= beyond
		})
	})
	return beyond
}

// save writes a temporary file, and returns its path.
func save(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

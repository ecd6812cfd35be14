//go:build linux

package membership

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// enrolHost makes a host on a TPM, and returns its node and its member file.
func enrolHost(t *testing.T, c *harness.Cluster, number int, tpm *harness.TPM, flags ...string) (*harness.Node, string) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "node")
	harness.Must(t, append([]string{"enrol", "create", "--dir", dir, "--member", strconv.Itoa(number),
		"--address", fmt.Sprint("127.0.0.1:", c.BasePort+85+number), "--tpm", tpm.Address()}, flags...)...)
	n := harness.NewNode(t, number, filepath.Join(dir, "node.yaml"))
	n.TPM, n.Flags = tpm, []string{"--monitor", "off"}
	return n, filepath.Join(dir, "member.json")
}

// seat adds or replaces a member, and starts it. The cluster's first file stays as it is.
func seat(t *testing.T, c *harness.Cluster, command string, number int, flags ...string) {
	t.Helper()
	n, file := enrolHost(t, c, number, harness.NewTPM(t))
	member(t, c, command, "--unattested", file, "--out", filepath.Join(filepath.Dir(file), "cluster.yaml")).Succeed()
	n.Flags = append(n.Flags, flags...)
	c.Nodes = append(slices.DeleteFunc(c.Nodes, func(old *harness.Node) bool { return old.Number == number }), n)
	n.Start()
	c.Converge()
}

func TestGrowReplaceAndShrinkUnderLoad(t *testing.T) {
	c := harness.New(t, harness.Options{})
	first := read(t, c.File)
	c.Start()
	l := startLoad(t, c.Client())
	receipts := []string{c.Must("receipt", "0")}
	checkpoint := save(t, "checkpoint", c.Must("checkpoint"))

	seat(t, c, "add", 4)
	l.progress()
	c.Node(4).Stop() // Its swtpm serves one program at a time.
	_, file := enrolHost(t, c, 5, c.Node(4).TPM)
	member(t, c, "add", "--unattested", file).Fail("members 4 and 5 would be on one TPM")
	c.Start(4)
	c.Converge()
	seat(t, c, "add", 5)
	l.progress()

	gone := c.Node(2)
	gone.Kill()
	gone.TPM.Kill()
	require.NoError(t, os.RemoveAll(filepath.Dir(gone.Config)))
	require.NoError(t, os.Remove(gone.TPM.State))
	l.progress()
	seat(t, c, "replace", 2)
	l.progress()
	receipts = append(receipts, c.Must("receipt", strconv.FormatUint(c.StatusOf(2).CosignedSize-1, 10)))

	// Member 1 stays, so that the first cluster file still leads to somebody.
	latest := filepath.Join(t.TempDir(), "cluster.yaml")
	var removed []*harness.Node
	for _, number := range []int{3, 4} {
		member(t, c, "remove", strconv.Itoa(number), "--out", latest).Succeed()
		removed = append(removed, c.Node(number))
		c.Nodes = slices.DeleteFunc(c.Nodes, func(n *harness.Node) bool { return n.Number == number })
		c.Node(1).AwaitLog(fmt.Sprintf("roster version %d holds", number+1))
		l.progress()
		c.Converge()
	}
	l.finish()
	if changes := l.check(c.SameLog()); changes != 5 {
		t.Errorf("the log holds %d changes, want 5", changes)
	}

	if read(t, c.File) != first {
		t.Fatal("the first cluster file has changed")
	}
	if status := c.Must("status"); !strings.Contains(status, "Roster version 5, after the removal of 3, 4.") {
		t.Errorf("status prints:\n%s", status)
	}
	receipts = append(receipts, c.Must("receipt", "0"), c.Must("receipt", strings.TrimSpace(c.Must("submit", "last"))))
	growth := save(t, "growth", c.Must("checkpoint", "--since", checkpoint))
	for _, file := range []string{c.File, latest} {
		for _, receipt := range receipts {
			harness.Must(t, "verify", "--cluster", file, save(t, "receipt", receipt))
		}
		harness.Must(t, "verify", "--cluster", file, "--since", checkpoint, growth)
	}

	// With the two that were removed, member 1 would have a quorum of any earlier roster.
	c.Node(2).Stop()
	c.Node(5).Stop()
	for _, n := range removed {
		n.AwaitLog("it has been removed")
	}
	require.Eventually(t, "member 1 to be alone", func() bool { s := c.StatusOf(1); return s.Reachable && len(s.Linked) == 0 })
	size := c.StatusOf(1).Size
	c.Command(nil, "submit", "--timeout", "2s", "in vain").Fail()
	if s := c.StatusOf(1); s.Size != size || len(s.Linked) != 0 || s.State == client.StateOrdering {
		t.Errorf("with only removed members beside it, member 1 went from size %d to %+v", size, s)
	}
}

func TestNewcomerAfterPruning(t *testing.T) {
	c := harness.New(t, harness.Options{Init: []string{"--retain", "50", "--snapshot-interval", "64KiB"}})
	c.Start()
	c.Must("kv", "put", "early", "value")
	large := save(t, "large", strings.Repeat("x", 1<<20))
	require.Eventually(t, "all members to prune", func() bool {
		c.Must("submit", "--file", large, "--file", large, "--file", large, "--file", large)
		c.Command(strings.NewReader(strings.Repeat("small\n", 60)), "submit").Succeed()
		return !slices.ContainsFunc(c.Status().Members, func(m client.MemberStatus) bool { return m.FirstIndex == 0 })
	})
	seat(t, c, "add", 4, "--retain", "50")
	if c.StatusOf(4).FirstIndex == 0 {
		t.Error("the newcomer claims entries that nobody could have given it")
	}

	c.Node(1).Stop()
	member(t, c, "remove", "1").Succeed()
	c.Converge()
	c.Node(2).Stop()
	// Now the newcomer's vote and its result are both needed.
	if got := c.Must("kv", "get", "early"); got != "value\n" {
		t.Errorf("got %q from the new members", got)
	}
	c.SameLog("--from", strings.TrimSpace(c.Must("submit", "last")))
}

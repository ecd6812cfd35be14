//go:build linux

package membership

import (
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func withoutJournals(t *testing.T) (*harness.Cluster, *load) {
	c := harness.New(t, harness.Options{Init: []string{"--journal", "off"}})
	c.Start()
	c.Converge()
	return c, startLoad(t, c.Client())
}

// cut takes the power from members and their TPMs, all at once.
func cut(c *harness.Cluster, members ...int) {
	for _, number := range members {
		c.Node(number).Signal(syscall.SIGKILL)
		c.Node(number).TPM.Signal(syscall.SIGKILL)
	}
	for _, number := range members {
		c.Node(number).Kill()
	}
}

func restore(c *harness.Cluster, members ...int) {
	for _, number := range members {
		c.Node(number).TPM.PowerOn()
	}
	c.Start(members...)
}

// awaitSignatures lets each of the members sign. A counter that has not moved since
// the last power cut survives the next where it stands, and leaves no gap.
func awaitSignatures(t *testing.T, c *harness.Cluster, members ...int) {
	t.Helper()
	const wholeSignature = 1 << 10
	for _, number := range members {
		tpm := c.Node(number).TPM
		answered := tpm.Answered()
		require.Eventually(t, "each member to sign", func() bool { return tpm.Answered() > answered+wholeSignature })
	}
}

// blackOut cuts the power of all three members, and leaves each with a gap.
func blackOut(t *testing.T, c *harness.Cluster) {
	t.Helper()
	awaitSignatures(t, c, 1, 2, 3)
	cut(c, 1, 2, 3)
}

// cycle cuts and restores the power, and requires new streams of exactly the renewed members.
func cycle(t *testing.T, c *harness.Cluster, l *load, members, renewed []int) {
	t.Helper()
	before := c.Status().Members
	awaitSignatures(t, c, members...)
	cut(c, members...)
	restore(c, members...)
	c.Converge()
	l.progress()
	for i, m := range c.Status().Members {
		if got, want := m.Stream != before[i].Stream, slices.Contains(renewed, m.Member); got != want {
			t.Fatalf("after a power cut of %v, member %d went from stream %d to %d", members, m.Member, before[i].Stream, m.Stream)
		}
	}
}

// needs shows that a member votes, by stopping another of the three for a while.
func needs(c *harness.Cluster, l *load, number int) {
	other := c.Node(number%3 + 1)
	other.Stop()
	l.progress()
	other.Start()
	c.Converge()
}

func TestPowerCutsWithoutJournals(t *testing.T) {
	c, l := withoutJournals(t)
	all := []int{1, 2, 3}
	cycle(t, c, l, []int{2}, []int{2})
	needs(c, l, 2)
	cycle(t, c, l, all, all)
	cycle(t, c, l, []int{1, 3}, []int{1, 3})
	cycle(t, c, l, all, all)
	// A newcomer has to replay all those epochs.
	seat(t, c, "add", 4)
	l.finish()
	l.check(c.SameLog())
}

// With f = 0 any gap is a blackout, also one from before a member's first start.
func TestOneMemberGrowsToTwoWithoutJournals(t *testing.T) {
	c := harness.New(t, harness.Options{Nodes: 1, Init: []string{"--journal", "off"}})
	c.Start()
	l := startLoad(t, c.Client())
	cycle(t, c, l, []int{1}, []int{1})

	n, file := enrolHost(t, c, 2, harness.NewTPM(t), "--journal", "off")
	n.TPM.PowerOn()
	member(t, c, "add", "--unattested", file).Fail("no live quorum")
	member(t, c, "add", "--unattested", file, "--allow-pause", "--out", filepath.Join(filepath.Dir(file), "cluster.yaml")).Succeed()
	c.Nodes = append(c.Nodes, n)
	c.Start(2)
	l.progress()
	cycle(t, c, l, []int{1}, []int{1})
	l.finish()
	l.check(c.SameLog())
}

func TestCleanStopNeedsNoRejoin(t *testing.T) {
	c, l := withoutJournals(t)
	for range 3 {
		for _, n := range c.Nodes {
			n.Signal(syscall.SIGTERM)
		}
		for _, n := range c.Nodes {
			n.Succeed()
		}
		c.Start()
		l.progress()
	}
	l.finish()
	l.check(c.SameLog())
	for _, m := range c.Status().Members {
		if m.Epoch != 0 || m.Stream != m.Member {
			t.Errorf("member %d is on stream %d in epoch %d", m.Member, m.Stream, m.Epoch)
		}
	}
}

func TestMixedCluster(t *testing.T) {
	c, l := withoutJournals(t)
	// On swtpm the default is a journal. The host that is replaced keeps running.
	seat(t, c, "replace", 3)
	cycle(t, c, l, []int{1, 2, 3}, []int{1, 2})
	cycle(t, c, l, []int{2, 3}, []int{2})
	l.finish()
	l.check(c.SameLog())
}

func TestRestartWithoutAMemberThatIsGone(t *testing.T) {
	c, l := withoutJournals(t)
	member(t, c, "restart", "3", "--yes").Fail("needs no restart")
	blackOut(t, c)
	restore(c, 1, 2)
	awaitAdvice(t, c, 1, 2)
	member(t, c, "remove", "3").Fail("cannot order")
	member(t, c, "restart", "2", "--yes").Fail("member 3 does not answer")
	member(t, c, "restart", "2", "3", "--yes").Fail("can do without 1 at most")
	member(t, c, "restart", "3").Fail("can be lost", "nothing was signed")
	if c.Status().CanOrder() {
		t.Fatal("the cluster restarted without a waiver")
	}

	proposal := filepath.Join(t.TempDir(), "restart.json")
	member(t, c, "restart", "3", "--yes", "--propose", proposal).Succeed()
	member(t, c, "apply", proposal).Succeed()
	l.progress()
	seat(t, c, "replace", 3)
	needs(c, l, 3)
	l.finish()
	l.check(c.SameLog())
}

func TestAdminsRejoinAJournaledMember(t *testing.T) {
	c := harness.New(t, harness.Options{})
	c.Start()
	l := startLoad(t, c.Client())
	member(t, c, "rejoin", "3").Fail("reports no gap")
	n := c.Node(3)
	n.Stop()
	member(t, c, "rejoin", "3").Fail("does not answer")
	harness.Must(t, "wormhole", "sign", "--force", "--tpm", n.TPM.Address(), "--dir", filepath.Join(filepath.Dir(n.Config), "wormhole"), c.File)
	n.Start()
	require.Eventually(t, "member 3 to report its gap", func() bool { return c.StatusOf(3).Gap != nil })
	l.progress()
	if s := c.StatusOf(3); s.State == client.StateOrdering || s.Stream != 3 || !strings.Contains(s.Reason, "pawl member rejoin 3") {
		t.Fatalf("without the admins, member 3 is %+v", s)
	}
	member(t, c, "rejoin", "3").Succeed()
	c.Converge()
	needs(c, l, 3)
	l.finish()
	if changes := l.check(c.SameLog()); changes != 1 {
		t.Errorf("the log holds %d changes, want 1", changes)
	}
}

//go:build linux

package upgrade

import (
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
)

// Nothing has been ordered, so these folders hold no more than new ones would.
func TestIdleFoldersOfTheReleaseAreTrustedAfterAPowerCut(t *testing.T) {
	t.Parallel()
	c := startCluster(t, layout{released, released, released}, "--journal", "off")
	for _, n := range c.Nodes {
		n.Kill()
		n.TPM.PowerOn()
		n.Program = current.path(t)
	}
	c.Start()
	c.run(current, "submit", "after the power cut")
}

func TestUpgradedMemberHoldsUpARestartOnEmptyFolders(t *testing.T) {
	t.Parallel()
	c := mixedCluster{t: t, Cluster: harness.New(t, harness.Options{Program: released.path(t), Init: []string{"--journal", "off"}})}
	for i, p := range (layout{released, current, released}) {
		c.Node(i + 1).Program = p.path(t)
	}
	c.Start()
	c.run(released, "submit", "first")
	others := []string{t.TempDir(), t.TempDir(), t.TempDir()}
	swap := func() {
		for i, n := range c.Nodes {
			n.Stop()
			n.TPM.PowerOn()
			n.Data, others[i] = others[i], n.Data
		}
		c.Start()
	}

	swap()
	c.awaitAdvice(1, 3)
	c.Node(2).AwaitLog("its data folder is new, or not mounted")
	c.Command(nil, "submit", "--timeout", "1s", "on empty folders").Fail()

	swap()
	c.run(released, "submit", "second")
	c.Converge()
	if log := c.run(released, "log"); !strings.Contains(log, "first") || !strings.Contains(log, "second") {
		t.Errorf("the log is\n%s", log)
	}
}

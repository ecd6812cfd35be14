//go:build linux

package upgrade

import (
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
)

// The last roster lists a restart that ended a run, which a released client must decode.
func TestReleasedClientFollowsAClusterIntoExpressRuns(t *testing.T) {
	t.Parallel()
	c := startCluster(t, allReleased, "--journal", "off")
	adminKey := setup.Layout{Dir: c.Dir}.AdminKey()
	c.run(released, "submit", "first")
	c.switchTo(current, 1)
	c.switchTo(current, 2)
	c.refused("missing on member 3", "member", "express", "on")
	c.switchTo(current, 3)
	c.run(current, "member", "express", "on", "--key", adminKey)
	c.says([]string{"An express run is open"}, "status")
	c.run(released, "submit", "second")
	c.says([]string{"An express run is open"}, "status")

	for _, n := range c.Nodes {
		n.Kill()
		n.TPM.Kill()
		n.TPM.PowerOn()
	}
	c.Start()
	c.Node(1).AwaitLog("restarted after a blackout")
	c.run(current, "member", "express", "off", "--key", adminKey)
	c.run(released, "submit", "third")
	log := c.run(released, "log")
	for _, message := range []string{"first", "second", "third"} {
		if !strings.Contains(log, message) {
			t.Errorf("the log lacks %q:\n%s", message, log)
		}
	}
}

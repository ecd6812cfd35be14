//go:build linux

package accidents_test

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
)

// The power fails just after a member has started on files that were copied without a sync.
func TestCopiedKeysOutliveAPowerCut(t *testing.T) {
	t.Parallel()
	c, disk := harness.New(t, harness.Options{Nodes: 1}), harness.NewLoopDisk(t)
	shell(t, fmt.Sprintf("cp -R %s %s", c.Dir, disk.Dir))
	n := harness.NewNode(t, 1, filepath.Join(disk.Dir, "cluster/node1/node.yaml"))
	n.Start()
	c.Must("submit", "before")
	n.Kill()

	n = harness.NewNode(t, 1, filepath.Join(disk.AfterPowerCut(), "cluster/node1/node.yaml"))
	n.Start()
	if index := c.Must("submit", "after"); index != "1\n" {
		t.Errorf("the second message is at %q", index)
	}
}

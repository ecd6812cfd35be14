//go:build linux

package operations_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// The test plays dpkg's part on a system in a folder, as `dpkg --root` would.
func TestRemovalDisablesEveryInstanceAndAnUpgradeNone(t *testing.T) {
	t.Parallel()
	systemctl, root := need(t, "systemctl"), t.TempDir()
	require.NoError(t, os.CopyFS(filepath.Join(root, "usr/lib/systemd/system"), os.DirFS(filepath.Join(checkout, "packaging/systemd"))))
	instances := []string{"pawl@node", "pawl@other", "pawl-swtpm@node", "pawl-swtpm@spare"}
	harness.Spawn(t, exec.Command(systemctl, append([]string{"--root", root, "enable"}, instances...)...)).Succeed()

	linksAfter := func(action string) []string {
		for _, script := range []string{"prerm", "postrm"} {
			cmd := exec.Command("sh", filepath.Join(checkout, "packaging/debian", script), action)
			cmd.Env = append(os.Environ(), "DPKG_ROOT="+root)
			harness.Spawn(t, cmd).Succeed()
		}
		return require.Value(filepath.Glob(filepath.Join(root, "etc/systemd/system/*/pawl*")))
	}
	if links := linksAfter("upgrade"); len(links) != len(instances) {
		t.Errorf("an upgrade has left only %v", links)
	}
	if links := linksAfter("remove"); len(links) > 0 {
		t.Errorf("the removal has left %v", links)
	}
}

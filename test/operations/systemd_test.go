//go:build linux

package operations_test

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
)

// unit returns a unit's text with its folders below root, and its programs here.
func unit(t *testing.T, name, root string) string {
	return strings.NewReplacer(
		"/usr/bin/pawl", harness.Program(), "/usr/bin/swtpm", need(t, "swtpm"), "/var/lib/", root+"/lib-", "/run/", root+"/run-",
	).Replace(read(filepath.Join(checkout, "packaging/systemd", name)))
}

func execStart(t *testing.T, name, root string) *exec.Cmd {
	text := strings.NewReplacer("\\\n", "", "%i", "node1").Replace(unit(t, name, root))
	words := strings.Fields(regexp.MustCompile(`(?m)^ExecStart=(.*)$`).FindStringSubmatch(text)[1])
	return exec.CommandContext(t.Context(), words[0], words[1:]...)
}

func TestSystemdAcceptsTheUnits(t *testing.T) {
	t.Parallel()
	analyze, dir := need(t, "systemd-analyze"), t.TempDir()
	for _, name := range []string{"pawl-swtpm@.service", "pawl@.service"} {
		write(t, filepath.Join(dir, name), unit(t, name, dir))
		instance := filepath.Join(dir, strings.Replace(name, "@", "@node1", 1))
		// It only warns about an unknown key or a bad value.
		out, err := exec.CommandContext(t.Context(), analyze, "verify", "--man=no", instance).CombinedOutput()
		if err != nil || strings.Contains(string(out), "pawl") {
			t.Errorf("%s: %v\n%s", name, err, out)
		}
	}
}

// The test plays systemd's part: it runs each unit's command, and waits as the
// unit's type says.
func TestUnitsStartAMemberThatSaysWhenItIsReady(t *testing.T) {
	t.Parallel()
	root := require.Value(os.MkdirTemp("", "")) //nolint:usetesting // A socket's path must be short.
	t.Cleanup(func() { _ = os.RemoveAll(root) })
	for _, dir := range []string{"lib-pawl", "lib-pawl-swtpm/node1", "run-pawl-swtpm/node1"} {
		if err := os.MkdirAll(filepath.Join(root, dir), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	harness.Spawn(t, execStart(t, "pawl-swtpm@.service", root)).Succeed()
	pid := require.Value(strconv.Atoi(strings.TrimSpace(read(root + "/run-pawl-swtpm/node1/pid"))))
	t.Cleanup(func() { _ = syscall.Kill(pid, syscall.SIGKILL) })
	port := setuptest.BasePort(t)
	harness.Must(t, "init", "--dir", root+"/lib-pawl", "--base-port", strconv.Itoa(port), "--tpm", "unix:"+root+"/run-pawl-swtpm/node1/socket")

	notices := require.Value(net.ListenUnixgram("unixgram", &net.UnixAddr{Name: root + "/notify"}))
	defer notices.Close()
	expect := func(want string) {
		t.Helper()
		b := make([]byte, 256)
		_ = notices.SetDeadline(time.Now().Add(require.Patience))
		if n, err := notices.Read(b); err != nil || string(b[:n]) != want {
			t.Fatalf("got the notice %q, want %q: %v", b[:max(n, 0)], want, err)
		}
	}
	cmd := execStart(t, "pawl@.service", root)
	cmd.Env = append(os.Environ(), "NOTIFY_SOCKET="+root+"/notify")
	node := harness.Spawn(t, cmd)
	expect("READY=1")
	if status, body := harness.Monitor(fmt.Sprint("127.0.0.1:", port+setup.MonitorOffset)).Get(t, "/healthz"); status != http.StatusOK {
		t.Errorf("after the notice, /healthz gives %d: %s", status, body)
	}
	harness.Must(t, "submit", "--cluster", root+"/lib-pawl/cluster.yaml", "hello")
	node.Signal(syscall.SIGTERM)
	expect("STOPPING=1")
	node.Succeed()
	if log := node.Stderr(); strings.Count(log, "\n") != 2 || strings.Count(log, "level=INFO") != 2 {
		t.Errorf("a member with no trouble should log its start and its stop, and logged:\n%s", log)
	}
}

//go:build linux

package accidents_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// tpmOwner runs `pawl wormhole test` with a home of their own.
type tpmOwner struct {
	*testing.T
	tpm  *harness.TPM
	home string
}

func (o tpmOwner) command(flags ...string) *exec.Cmd {
	cmd := exec.Command(harness.Program(), append([]string{"wormhole", "test", "--tpm", o.tpm.Address()}, flags...)...)
	cmd.Env = []string{"HOME=" + o.home}
	return cmd
}

func (o tpmOwner) test(flags ...string) *harness.Process {
	return harness.Spawn(o.T, o.command(flags...))
}

func (o tpmOwner) wantNoFiles() {
	o.Helper()
	if left := require.Value(filepath.Glob(filepath.Join(o.home, ".local", "state", "*"))); len(left) > 0 {
		o.Fatalf("the test has left %q", left)
	}
}

func TestTPMIsTestedBesideARunningMember(t *testing.T) {
	c := harness.New(t, harness.Options{Nodes: 1, Init: []string{"--journal", "off"}})
	c.Start()
	c.Must("submit", "before")
	o := tpmOwner{t, c.Node(1).TPM, t.TempDir()}
	report := o.test().Succeed()
	t.Log(report)
	if !regexp.MustCompile(`(?s)\nok +lying host .*\nNV_Increment +\d+ +[\d.]+ ms .*\nPASSED\n$`).MatchString(report) || strings.Contains(report, "/") {
		t.Errorf("the report is:\n%s", report)
	}
	o.wantNoFiles()
	c.Must("submit", "after")
	if log := c.Node(1).Log(); strings.Contains(log, "waiting for the wormhole") {
		t.Errorf("the member was disturbed:\n%s", log)
	}
}

func TestTPMTestAcrossAPowerCut(t *testing.T) {
	o := tpmOwner{t, harness.NewTPM(t), t.TempDir()}
	o.test("--after-reboot").Fail("run the test with --before-reboot")
	o.test("--before-reboot").Succeed()
	o.test("--after-reboot").Fail("has not restarted")
	o.test().Fail("--clean to abandon it")
	o.test("--clean").Succeed()
	o.wantNoFiles()

	o.test("--before-reboot").Succeed()
	o.tpm.PowerOn()
	t.Log(o.test("--after-reboot").Succeed())
	o.wantNoFiles()

	old := require.Value(os.ReadFile(o.tpm.State))
	o.test("--before-reboot").Succeed()
	o.tpm.Kill()
	require.NoError(t, os.WriteFile(o.tpm.State, old, 0o600))
	o.tpm.PowerOn()
	result := o.test("--after-reboot").Fail("do not enrol this TPM")
	if result.Code != 1 || !strings.HasSuffix(result.Stdout, "\nFAILED: 1 of 1 checks\n") || strings.Contains(result.Stdout, "/") {
		t.Errorf("a rolled-back TPM gives %+v", result)
	}
	o.wantNoFiles()
}

func TestStoppedTPMTestIsCleanedUp(t *testing.T) {
	o := tpmOwner{t, harness.NewTPM(t), t.TempDir()}
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGKILL} {
		p := o.test("--before-reboot")
		require.Eventually(t, "the lying host", func() bool { return strings.Contains(p.Stderr(), "lying host") })
		p.Signal(signal)
		// On a busy machine the step may have ended before the signal came.
		if p.Wait().Code == 0 || signal == syscall.SIGKILL {
			o.test("--clean").Succeed()
		}
		o.wantNoFiles()
	}
	// As in "pawl wormhole test 2>&1 | true".
	r, w, err := os.Pipe()
	require.NoError(t, err)
	require.NoError(t, r.Close())
	unread := o.command()
	unread.Stdout, unread.Stderr = w, w
	if err := errors.Join(unread.Run(), w.Close()); unread.ProcessState.ExitCode() != 1 {
		t.Errorf("got %v for a report that nobody reads, want exit status 1", err)
	}
	o.wantNoFiles()
	// A new wormhole gets the first handles, so nothing was left at them.
	dir := filepath.Join(t.TempDir(), "wormhole")
	harness.Must(t, "wormhole", "create", "--tpm", o.tpm.Address(), "--dir", dir)
	var identity wormholeid.Identity
	require.NoError(t, json.Unmarshal(require.Value(os.ReadFile(filepath.Join(dir, "identity.json"))), &identity))
	if !bytes.Contains(identity.Bytes, []byte{0x01, 0x80, 0, 0, 0, 0x0b}) {
		t.Errorf("the first index is still taken: %x", identity.Bytes)
	}
}

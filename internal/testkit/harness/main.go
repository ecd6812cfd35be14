//go:build linux

// Package harness tests the built program: real processes, each on its own swtpm,
// and where the test asks for them, its own network namespace and disk.
//
// A package that uses it calls Main from TestMain.
package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	// The import makes go test forget a cached result when the program changes.
	_ "github.com/pawl-bft/pawl/internal/cli"
)

const (
	// programVariable names a built program to test, instead of building one.
	programVariable = "PAWL_TEST_PROGRAM"
	// isolatedVariable tells the test binary that it runs in its own namespaces.
	isolatedVariable = "PAWL_TEST_ISOLATED"
)

// Main builds the program and runs the tests. Where it may, it runs them in a new
// network and mount namespace. Whatever links, rules and mounts they make are then
// invisible to the machine, and vanish however the tests end.
//
// Each of prepare is called once before that, while the network is still in reach,
// with a folder that lasts until the tests end. They run in another process, so it
// hands its results on through the environment.
func Main(m *testing.M, prepare ...func(dir string) error) {
	code, err := run(m, prepare)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

func run(m *testing.M, prepare []func(dir string) error) (int, error) {
	if flaw := os.Getenv(flawVariable); flaw != "" {
		return 0, runFlawed(flaw)
	}
	if isolated() {
		if out, err := exec.Command("ip", "link", "set", "lo", "up").CombinedOutput(); err != nil {
			return 0, fmt.Errorf("bring up loopback: %w: %s", err, out)
		}
		return m.Run(), nil
	}
	// A test that panics or times out skips its cleanups, so all goes in one folder.
	dir, err := os.MkdirTemp("", "pawl-")
	if err != nil {
		return 0, err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if err := build(dir); err != nil {
		return 0, err
	}
	for _, step := range prepare {
		if err := step(dir); err != nil {
			return 0, err
		}
	}
	if err := errors.Join(os.Setenv("TMPDIR", dir), os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin")); err != nil {
		return 0, err
	}
	again := exec.Command("/proc/self/exe", os.Args[1:]...)
	again.Env = append(os.Environ(), isolatedVariable+"=1")
	again.Stdout, again.Stderr = os.Stdout, os.Stderr
	again.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
	if _, err := exec.LookPath("ip"); err != nil || again.Start() != nil {
		return m.Run(), nil
	}
	_ = again.Wait() // The exit code says it all.
	return again.ProcessState.ExitCode(), nil
}

func build(dir string) error {
	if Program() != "" {
		return nil
	}
	program := filepath.Join(dir, "pawl")
	cmd := exec.Command("go", "build", "-o", program, "github.com/pawl-bft/pawl/cmd/node")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build the program: %w\n%s", err, out)
	}
	return os.Setenv(programVariable, program)
}

// Program returns the path of the built program.
func Program() string { return os.Getenv(programVariable) }

func isolated() bool { return os.Getenv(isolatedVariable) != "" }

// requireRoot skips a test that needs namespaces or mounts and cannot have them.
// A missing tool is a failure under CI.
func requireRoot(t testing.TB, tools ...string) {
	t.Helper()
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			if os.Getenv("CI") != "" {
				t.Fatalf("%s is missing and CI is set; run make test-needs", tool)
			}
			t.Skipf("%s is missing; run make test-needs", tool)
		}
	}
	if !isolated() {
		t.Skip("this test makes namespaces or mounts; run it as root")
	}
}

// Package swtpmtest gives tests an emulated TPM.
package swtpmtest

import (
	"context"
	"os"
	"os/exec"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
)

// Require skips the test if swtpm is missing, or fails it if CI is set.
func Require(t testing.TB) {
	t.Helper()
	require(t, "swtpm")
}

func require(t testing.TB, program string) {
	t.Helper()
	if _, err := exec.LookPath(program); err == nil {
		return
	}
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is missing and CI is set; install swtpm and swtpm-tools", program)
	}
	t.Skipf("%s is missing; install swtpm and swtpm-tools", program)
}

// Start runs a fresh TPM on a unix socket until the test ends.
func Start(t testing.TB) *swtpm.Process {
	t.Helper()
	return start(t, swtpm.Start, t.TempDir())
}

// StartTCP runs a fresh TPM on a loopback port until the test ends.
func StartTCP(t testing.TB) *swtpm.Process {
	t.Helper()
	return start(t, swtpm.StartTCP, t.TempDir())
}

func start(t testing.TB, run func(context.Context, string) (*swtpm.Process, error), dir string) *swtpm.Process {
	t.Helper()
	Require(t)
	p, err := run(t.Context(), dir)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := p.Close(); err != nil {
			t.Error(err)
		}
	})
	return p
}

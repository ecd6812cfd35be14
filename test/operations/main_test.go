//go:build linux

// Package operations_test checks what an operator relies on: metrics, health
// checks, the systemd units, and a member's conduct in a crowd.
package operations_test

import (
	"os"
	"os/exec"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const checkout = "../.."

func TestMain(m *testing.M) { harness.Main(m) }

func read(path string) string { return string(require.Value(os.ReadFile(path))) }

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

// need returns the first of the programs that exists.
func need(t *testing.T, programs ...string) string {
	t.Helper()
	for _, program := range programs {
		if path, err := exec.LookPath(program); err == nil {
			return path
		}
	}
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is missing and CI is set; run make test-needs", programs[0])
	}
	t.Skipf("%s is missing; run make test-needs", programs[0])
	return ""
}

//go:build linux

// Package upgrade tests the built program beside the first release, which it builds
// from the repository's history.
package upgrade

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
)

const (
	checkout = "../.."
	// releaseVariable names a built program of the release, instead of building one.
	releaseVariable = "PAWL_TEST_RELEASE"
	// countingVariable does the same for testdata/counting.
	countingVariable = "PAWL_TEST_COUNTING"
)

func TestMain(m *testing.M) { harness.Main(m, buildRelease, buildCounting) }

func buildCounting(dir string) error {
	if os.Getenv(countingVariable) != "" {
		return nil
	}
	path := filepath.Join(dir, "counting")
	cmd := exec.Command("go", "build", "-o", path, "./testdata/counting")
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build the application: %w\n%s", err, out)
	}
	return os.Setenv(countingVariable, path)
}

// buildRelease leaves releaseVariable unset if the history lacks the release.
func buildRelease(dir string) error {
	if os.Getenv(releaseVariable) != "" || !harness.HistoryHasRelease(checkout) {
		return nil
	}
	source, err := harness.ReleaseSource(checkout)
	if err != nil {
		return fmt.Errorf("unpack the release: %w", err)
	}
	path := filepath.Join(dir, "pawl-released")
	cmd := exec.Command("go", "build", "-buildvcs=false", "-o", path, "./cmd/node")
	cmd.Dir, cmd.Env = source, append(os.Environ(), "CGO_ENABLED=0", "GOWORK=off")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build the release in %s: %w\n%s", source, err, out)
	}
	return os.Setenv(releaseVariable, path)
}

// program is one of the programs under test.
type program string

const (
	released program = "released"
	current  program = "current"
	// counting is only a member: the current one, with a later build of its application.
	counting program = "counting"
)

// programs have the client commands.
var programs = []program{released, current}

// path skips the test if there is no released program. That is a failure under CI.
func (p program) path(t *testing.T) string {
	t.Helper()
	if p == current {
		return harness.Program()
	}
	if p == counting {
		return os.Getenv(countingVariable)
	}
	path := os.Getenv(releaseVariable)
	if path == "" {
		const missing = "git does not find the first release, commit " + harness.ReleaseCommit + `; fetch the history with "git fetch --unshallow"`
		if os.Getenv("CI") != "" {
			t.Fatal(missing)
		}
		t.Skip(missing)
	}
	return path
}

func (p program) start(t *testing.T, args ...string) *harness.Process {
	t.Helper()
	return harness.Spawn(t, exec.Command(p.path(t), args...))
}

//go:build linux

// Package upgrade tests the built program beside the first release, which it builds
// from the repository's history.
package upgrade

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
)

const (
	checkout      = "../.."
	releaseCommit = "0adad6673eabf863257f12f69e3e6d69aac850dd"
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
	if os.Getenv(releaseVariable) != "" || !historyHasRelease() {
		return nil
	}
	source, err := unpackRelease()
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

func historyHasRelease() bool {
	return exec.Command("git", "-C", checkout, "cat-file", "-e", releaseCommit).Run() == nil
}

// unpackRelease returns a folder with the release's source. It is the same on every
// run, since Go's build cache knows a package by its folder. -trimpath would do that
// too, but would compile every dependency a second time.
func unpackRelease() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	source := filepath.Join(cache, "pawl-test", releaseCommit)
	if exists(source) {
		return source, nil
	}
	if err := os.MkdirAll(filepath.Dir(source), 0o700); err != nil {
		return "", err
	}
	unfinished, err := os.MkdirTemp(filepath.Dir(source), "unpacking-")
	if err != nil {
		return "", err
	}
	defer func() { _ = os.RemoveAll(unfinished) }()
	archive, err := exec.Command("git", "-C", checkout, "archive", releaseCommit).Output()
	if err != nil {
		return "", fmt.Errorf("git archive: %w", err)
	}
	tar := exec.Command("tar", "-x", "-f", "-", "-C", unfinished)
	tar.Stdin = bytes.NewReader(archive)
	if out, err := tar.CombinedOutput(); err != nil {
		return "", fmt.Errorf("tar: %w\n%s", err, out)
	}
	// Another run may have got there first.
	if err := os.Rename(unfinished, source); err != nil && !exists(source) {
		return "", err
	}
	return source, nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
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
		const missing = "git does not find the first release, commit " + releaseCommit + `; fetch the history with "git fetch --unshallow"`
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

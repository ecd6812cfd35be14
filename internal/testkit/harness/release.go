//go:build linux

package harness

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// ReleaseCommit is the first release.
const ReleaseCommit = "0adad6673eabf863257f12f69e3e6d69aac850dd"

// HistoryHasRelease reports whether git finds the first release in a checkout.
func HistoryHasRelease(checkout string) bool {
	return exec.Command("git", "-C", checkout, "cat-file", "-e", ReleaseCommit).Run() == nil
}

// Cached returns a path in the tests' cache, and whether something is there.
func Cached(name string) (path string, found bool, err error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", false, err
	}
	path = filepath.Join(cache, "pawl-test", name)
	return path, exists(path), os.MkdirAll(filepath.Dir(path), 0o700)
}

// ReleaseSource returns a folder with the first release's source. It is the same on
// every run, since Go's build cache knows a package by its folder. -trimpath would do
// that too, but would compile every dependency a second time.
func ReleaseSource(checkout string) (string, error) {
	source, found, err := Cached(ReleaseCommit)
	if found || err != nil {
		return source, err
	}
	unfinished, err := os.MkdirTemp(filepath.Dir(source), "unpacking-")
	if err != nil {
		return "", err
	}
	defer func() { _ = os.RemoveAll(unfinished) }()
	archive, err := exec.Command("git", "-C", checkout, "archive", ReleaseCommit).Output()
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

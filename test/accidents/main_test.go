//go:build linux

// Package accidents_test puts the built program through the mishaps of the machine
// around it: odd files, broken pipes, tight limits, host names and clocks.
package accidents_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestMain(m *testing.M) { harness.Main(m) }

// write makes a file in a new folder, and returns its path.
func write(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// single returns a cluster of one member, which is not yet running.
func single(t *testing.T) *harness.Cluster {
	t.Helper()
	return harness.New(t, harness.Options{Nodes: 1, Soft: true})
}

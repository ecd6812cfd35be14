//go:build linux

package harness

import (
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// MountOver hides a folder or a file under an empty one, until unmount is called. It
// skips the test without root.
func MountOver(t testing.TB, path string) (unmount func()) {
	t.Helper()
	requireRoot(t)
	cover := t.TempDir()
	if info := require.Value(os.Stat(path)); !info.IsDir() {
		cover = filepath.Join(cover, "empty")
		require.NoError(t, os.WriteFile(cover, nil, 0o600))
	}
	require.NoError(t, syscall.Mount(cover, path, "", syscall.MS_BIND, ""))
	unmount = sync.OnceFunc(func() { require.NoError(t, syscall.Unmount(path, syscall.MNT_DETACH)) })
	t.Cleanup(unmount)
	return unmount
}

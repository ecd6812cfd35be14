//go:build linux

package harness

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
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

// UseUpInodes leaves the disk its free space, but no file to put it in, until free is called.
func (d *SmallDisk) UseUpInodes() (free func()) {
	d.t.Helper()
	tool(d.t, "", "mount", "-o", "remount,nr_inodes=256", d.Dir)
	crowd := filepath.Join(d.Dir, "crowd")
	err := os.Mkdir(crowd, 0o700)
	for i := 0; err == nil; i++ {
		err = os.WriteFile(filepath.Join(crowd, strconv.Itoa(i)), nil, 0o600)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		d.t.Fatal(err)
	}
	return func() { require.NoError(d.t, os.RemoveAll(crowd)) }
}

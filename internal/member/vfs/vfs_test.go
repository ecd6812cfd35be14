package vfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func write(t *testing.T, folder FS, name, text string, offset int64) File {
	t.Helper()
	f, err := folder.Create(name)
	require.NoError(t, err)
	t.Cleanup(func() { _ = f.Close() })
	_, err = f.WriteAt([]byte(text), offset)
	require.NoError(t, err)
	return f
}

func read(t *testing.T, folder FS, name string) string {
	t.Helper()
	f, err := folder.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return "missing"
	}
	require.NoError(t, err)
	size, err := f.Size()
	require.NoError(t, err)
	b, err := io.ReadAll(io.NewSectionReader(f, 0, size+1))
	require.NoError(t, errors.Join(err, f.Close()))
	return string(b)
}

func TestMemBehavesAsARealFolder(t *testing.T) {
	disk, err := Dir(filepath.Join(t.TempDir(), "new", "data"))
	require.NoError(t, err)
	for name, folder := range map[string]FS{"real": disk, "memory": NewMem()} {
		t.Run(name, func(t *testing.T) {
			write(t, folder, "b", "hello", 0)
			f := write(t, folder, "b", "!!", 7)
			write(t, folder, "c", "replaced", 0)
			write(t, folder, "a", "", 0)
			require.NoError(t, errors.Join(f.Truncate(8), f.Sync(), folder.Rename("b", "c"), folder.SyncDir()))
			if got := read(t, folder, "c"); got != "hello\x00\x00!" {
				t.Errorf("read %q", got)
			}
			if names, err := folder.List(); err != nil || !slices.Equal(names, []string{"a", "c"}) {
				t.Errorf("listed %v (%v)", names, err)
			}
			require.NoError(t, folder.Remove("c"))
			if n, err := f.ReadAt(make([]byte, 9), 0); n != 8 || !errors.Is(err, io.EOF) {
				t.Errorf("a removed file gave %d bytes (%v)", n, err)
			}
			if err := folder.Remove("c"); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("a second removal got %v", err)
			}
			require.NoError(t, f.Close())
			if _, err := f.WriteAt([]byte("x"), 0); !errors.Is(err, fs.ErrClosed) {
				t.Errorf("a write after Close got %v", err)
			}
			for range 2 {
				lock, err := folder.Lock()
				require.NoError(t, err)
				if _, err := folder.Lock(); !errors.Is(err, ErrLocked) {
					t.Errorf("a second lock got %v", err)
				}
				require.NoError(t, lock.Close())
			}
		})
	}
}

func TestReadOnlyDirChangesNothing(t *testing.T) {
	path := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(path, "a"), []byte("text"), 0o600))
	for _, bad := range []string{"a", "none"} {
		if _, err := ReadOnlyDir(filepath.Join(path, bad)); err == nil {
			t.Errorf("opened %q as a folder", bad)
		}
	}
	folder, err := ReadOnlyDir(path)
	require.NoError(t, err)
	f, err := folder.Open("a")
	require.NoError(t, err)
	_, created := folder.Create("b")
	if created == nil || f.Truncate(0) == nil || folder.Remove("a") == nil || folder.Rename("a", "b") == nil || read(t, folder, "a") != "text" {
		t.Error("a change went through")
	}
	require.NoError(t, f.Close())
}

func TestCrashKeepsWhatIsSyncedAndSpoilsTheRest(t *testing.T) {
	m := NewMem()
	require.NoError(t, errors.Join(write(t, m, "log", "synced", 0).Sync(), m.SyncDir()))
	write(t, m, "log", "AA", 6)
	write(t, m, "log", "BB", 8)
	require.NoError(t, errors.Join(write(t, m, "first", "1", 0).Sync(), write(t, m, "second", "2", 0).Sync()))
	outcome := func(seed uint64) (log, names string) {
		c := m.Clone()
		c.Crash(rand.New(rand.NewPCG(seed, 0)))
		return read(t, c, "log"), fmt.Sprint(read(t, c, "first"), " ", read(t, c, "second"))
	}
	seen := map[string]bool{}
	for seed := range uint64(500) {
		log, names := outcome(seed)
		if again, _ := outcome(seed); again != log || log[:6] != "synced" {
			t.Fatalf("seed %d gave %q, then %q", seed, log, again)
		}
		seen[log], seen[names] = true, true
	}
	for _, want := range []string{"synced", "syncedA", "synced\x00\x00BB", "syncedAABB", "1 2", "missing 2", "1 missing"} {
		if !seen[want] {
			t.Errorf("no crash left %q", want)
		}
	}
}

func TestKillLeavesWritesUnsynced(t *testing.T) {
	m := NewMem()
	f := write(t, m, "a", "text", 0)
	old, err := m.Lock()
	require.NoError(t, errors.Join(err, m.SyncDir()))
	m.Kill()
	_, err = m.Lock()
	require.NoError(t, errors.Join(err, old.Close()))
	if _, err := m.Lock(); err == nil {
		t.Error("a dead process gave up another's lock")
	}
	if f.Sync() == nil || read(t, m, "a") != "text" {
		t.Error("the file is still open, or the text is gone")
	}
	if m.Crash(nil); read(t, m, "a") != "" {
		t.Error("the text was durable")
	}
}

func TestFailedCalls(t *testing.T) {
	m := NewMem()
	f := write(t, m, "a", "", 0)
	require.NoError(t, m.SyncDir())
	m.SetHook(func(Op, string) error { return syscall.ENOSPC })
	if n, err := f.WriteAt([]byte("text"), 0); n != 2 || !errors.Is(err, syscall.ENOSPC) || f.Sync() == nil {
		t.Fatalf("wrote %d bytes (%v)", n, err)
	}
	m.SetHook(nil)
	require.NoError(t, f.Sync())
	if read(t, m, "a") != "te" {
		t.Error("a failed sync hid the data")
	}
	m.SetHook(func(Op, string) error { m.Crash(nil); return nil })
	if err := m.Remove("a"); !errors.Is(err, fs.ErrClosed) || read(t, m, "a") != "\x00\x00" {
		t.Errorf("the crash left %q (%v)", read(t, m, "a"), err)
	}
}

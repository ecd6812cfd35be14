//go:build linux

package harness

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
)

// SmallDisk is a tmpfs that a test can fill.
type SmallDisk struct {
	t   testing.TB
	Dir string
}

// NewSmallDisk mounts one, or skips the test without root.
func NewSmallDisk(t testing.TB, size int) *SmallDisk {
	t.Helper()
	requireRoot(t, "mount")
	return &SmallDisk{t: t, Dir: mount(t, "-t", "tmpfs", "-o", fmt.Sprint("size=", size), "tmpfs")}
}

// Fill takes all the room that is left, until free is called.
func (d *SmallDisk) Fill() (free func()) {
	d.t.Helper()
	f, err := os.Create(filepath.Join(d.Dir, "ballast"))
	if err != nil {
		d.t.Fatal(err)
	}
	for block := make([]byte, 1<<20); err == nil; {
		_, err = f.Write(block)
	}
	err = errors.Join(err, f.Close())
	if !errors.Is(err, syscall.ENOSPC) {
		d.t.Fatal(err)
	}
	return func() {
		if err := os.Remove(f.Name()); err != nil {
			d.t.Fatal(err)
		}
	}
}

// LoopDisk is an ext4 file system in a sparse file, which a test can stall.
type LoopDisk struct {
	t     testing.TB
	image string
	Dir   string
}

// NewLoopDisk mounts one, or skips the test without root or loop devices.
func NewLoopDisk(t testing.TB) *LoopDisk {
	t.Helper()
	requireRoot(t, "mount", "mkfs.ext4", "fsfreeze")
	if _, err := os.Stat("/dev/loop-control"); err != nil {
		t.Skip("this machine has no loop devices")
	}
	image := filepath.Join(t.TempDir(), "image")
	tool(t, "", "mkfs.ext4", "-q", image, "2G")
	return &LoopDisk{t: t, image: image, Dir: mount(t, "-o", "loop", image)}
}

// AfterPowerCut mounts a copy of what has reached the disk, and returns its folder. The
// writes that are still in the page cache are missing there. Nothing may be writing.
func (d *LoopDisk) AfterPowerCut() string {
	d.t.Helper()
	image := filepath.Join(d.t.TempDir(), "image")
	tool(d.t, "", "cp", "--sparse=always", d.image, image)
	return mount(d.t, "-o", "loop", image)
}

// Freeze blocks every write in the kernel, until thaw is called.
func (d *LoopDisk) Freeze() (thaw func()) {
	d.t.Helper()
	// Not even SIGKILL ends a blocked writer. So the thaw is left to a process that
	// outlives this one, and acts when its stdin closes.
	guard := exec.Command("sh", "-c", `read _; exec fsfreeze --unfreeze "$0"`, d.Dir)
	guard.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	hold, err := guard.StdinPipe()
	if err == nil {
		err = guard.Start()
	}
	if err != nil {
		d.t.Fatal(err)
	}
	thaw = func() {
		if guard.ProcessState == nil {
			if err := errors.Join(hold.Close(), guard.Wait()); err != nil {
				d.t.Errorf("thaw %s: %v", d.Dir, err)
			}
		}
	}
	d.t.Cleanup(thaw)
	tool(d.t, "", "fsfreeze", "--freeze", d.Dir)
	return thaw
}

func mount(t testing.TB, args ...string) string {
	t.Helper()
	dir := t.TempDir()
	tool(t, "", append(append([]string{"mount"}, args...), dir)...)
	t.Cleanup(func() {
		if err := syscall.Unmount(dir, syscall.MNT_DETACH); err != nil {
			t.Errorf("unmount %s: %v", dir, err)
		}
	})
	return dir
}

// Backup copies a file or folder, and returns a function that puts the copy in
// its place. Nothing may write there during either.
func Backup(t testing.TB, path string) (restore func()) {
	t.Helper()
	saved := filepath.Join(t.TempDir(), "backup")
	tool(t, "", "cp", "-a", path, saved)
	return func() {
		t.Helper()
		if err := os.RemoveAll(path); err != nil {
			t.Fatal(err)
		}
		tool(t, "", "cp", "-a", saved, path)
	}
}

// DiskUsed returns the bytes that the files in a folder take up.
func DiskUsed(t testing.TB, dir string) (used int64) {
	t.Helper()
	err := filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		var stat syscall.Stat_t
		if err == nil {
			err = syscall.Lstat(path, &stat)
		}
		used += stat.Blocks * 512
		if errors.Is(err, fs.ErrNotExist) { // pruned meanwhile
			return nil
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return used
}

package vfs

import (
	"errors"
	"io/fs"
	"syscall"

	"golang.org/x/sys/unix"
)

// Sync uses fdatasync, which leaves out the timestamps. Other systems get the
// full sync of os.File.
func (f osFile) Sync() error {
	conn, err := f.SyscallConn()
	if err != nil {
		return err
	}
	var failure error
	err = conn.Control(func(fd uintptr) {
		for failure = syscall.EINTR; errors.Is(failure, syscall.EINTR); {
			failure = syscall.Fdatasync(int(fd))
		}
	})
	if failure != nil {
		return &fs.PathError{Op: "fdatasync", Path: f.Name(), Err: failure}
	}
	return err
}

// evict is only advice, so its failure changes nothing.
func (f osFile) evict(length int64) {
	if conn, err := f.SyscallConn(); err == nil {
		_ = conn.Control(func(fd uintptr) { _ = unix.Fadvise(int(fd), 0, length, unix.FADV_DONTNEED) })
	}
}

package vfs

import (
	"errors"
	"io/fs"
	"syscall"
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

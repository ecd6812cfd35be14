package vfs

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
)

func (d *dir) measure() Space {
	var s unix.Statfs_t
	if err := unix.Statfs(d.path, &s); err != nil {
		return Space{}
	}
	block := uint64(s.Frsize)
	return Space{Total: int64(s.Blocks * block), Free: int64(s.Bavail * block)}
}

// allocate takes the blocks without writing to them.
func (f osFile) allocate(size int64) error {
	conn, err := f.SyscallConn()
	if err != nil {
		return err
	}
	var failure error
	err = conn.Control(func(fd uintptr) {
		for failure = unix.EINTR; errors.Is(failure, unix.EINTR); {
			failure = unix.Fallocate(int(fd), 0, 0, size)
		}
	})
	if failure != nil {
		return &fs.PathError{Op: "fallocate", Path: f.Name(), Err: failure}
	}
	return err
}

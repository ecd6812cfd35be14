package vfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
)

// ErrDisplaced reports a folder or a file that its path no longer leads to. Writes
// and syncs to it still succeed, but the next start would not find them.
//
// Such an error never matches fs.ErrNotExist, which callers take for damage that
// they can go on with.
var ErrDisplaced = errors.New("the member stops, since a start would not find what it writes. " +
	"Put that back, or unmount what hides it, and start the member again; " +
	"if it is gone for good, start the member on an empty folder while the others are ordering")

// InPlace fails with ErrDisplaced if the path by which a file was opened no longer
// leads to it, or if something else has shortened it, as cp does to a file that it
// copies over. It costs one stat, which walks the whole path, and so also notices what
// has become of the folder and its parents. A file in memory is always in place.
func InPlace(f File) error {
	if onDisk, ok := f.(osFile); ok {
		return onDisk.place.check(onDisk.reached.Load())
	}
	return nil
}

// place is a path, and what it led to. Whoever keeps one keeps that open too, or a
// new file could get its inode number.
type place struct {
	path  string
	found fs.FileInfo
}

func (p place) check(leastSize int64) error {
	now, err := os.Stat(p.path)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR):
		return fmt.Errorf("%s was removed, renamed or mounted over: %w", p.path, ErrDisplaced)
	case err != nil:
		return fmt.Errorf("%s: %w", err.Error(), ErrDisplaced)
	case !os.SameFile(now, p.found):
		return fmt.Errorf("%s was replaced or mounted over: %w", p.path, ErrDisplaced)
	case now.Size() < leastSize:
		return fmt.Errorf("%s was cut short or copied over: %w", p.path, ErrDisplaced)
	}
	return nil
}

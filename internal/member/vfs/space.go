package vfs

import "errors"

// Space is the size of a file system, and what an ordinary user may still take of it.
type Space struct{ Total, Free int64 }

// Measure returns the space of a folder's file system. Total is 0 if that is not known.
func Measure(folder FS) Space {
	if m, ok := folder.(interface{ measure() Space }); ok {
		return m.measure()
	}
	return Space{}
}

// Allocate makes a file take up at least size bytes of the disk. Use it only on a file
// whose content does not matter.
func Allocate(f File, size int64) error {
	if a, ok := f.(interface{ allocate(size int64) error }); ok {
		err := a.allocate(size)
		if !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	_, err := f.WriteAt(make([]byte, size), 0)
	return err
}

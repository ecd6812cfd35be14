// Package vfs is the part of a file system that the store needs: one flat
// folder. [Dir] is a real one. [Mem] is one in memory that can fail and lose
// power on demand.
package vfs

import (
	"errors"
	"io"
)

// ErrLocked reports that another opener holds the folder.
var ErrLocked = errors.New("the data folder is in use by another process: stop that process, or choose another folder")

// FS is a folder without subfolders, safe for concurrent use. A missing file
// gives an error that matches fs.ErrNotExist, and a full disk one that matches
// syscall.ENOSPC.
//
// Creating, renaming and removing are each atomic, but until SyncDir returns a
// power cut may undo any of them, in any combination.
type FS interface {
	// Open opens a file that exists.
	Open(name string) (File, error)
	// Create opens a file, making it empty first only if it does not exist.
	Create(name string) (File, error)
	// Rename replaces any file called to.
	Rename(from, to string) error
	// Remove unlinks a file. Those who have it open can still read it.
	Remove(name string) error
	// List returns the names of all files, sorted.
	List() ([]string, error)
	// SyncDir makes the folder's names durable.
	SyncDir() error
	// Lock claims the folder until the result is closed or the process ends.
	// It fails with ErrLocked rather than wait.
	Lock() (io.Closer, error)
}

// File is an open file, safe for concurrent use. Until Sync returns, a power
// cut may lose any part of any write.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	Size() (int64, error)
	Truncate(size int64) error
	// Sync makes the contents and the size durable, but not the name.
	Sync() error
}

// Evict advises that the first bytes of a synced file need not stay in memory.
func Evict(f File, length int64) {
	if e, ok := f.(interface{ evict(length int64) }); ok {
		e.evict(length)
	}
}

// Package folder gives the parts of a store their files: it names them, keeps
// them open, reports unreadable bytes as damage, and remembers a failed write.
package folder

import (
	"errors"
	"io"
	"io/fs"
	"sync/atomic"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// Folder is a locked data folder, safe for concurrent use.
type Folder struct {
	breaker
	fs       vfs.FS
	lock     io.Closer
	readOnly bool
	cache    cache
	anchor   anchor
	temps    atomic.Uint64
}

// Lock claims a folder until Close.
func Lock(fs vfs.FS) (*Folder, error) {
	lock, err := fs.Lock()
	if err != nil {
		return nil, err
	}
	return &Folder{fs: fs, lock: lock, cache: cache{open: map[string]*handle{}}}, nil
}

// LockReadOnly is Lock for a check of the folder, which must repair nothing.
func LockReadOnly(fs vfs.FS) (*Folder, error) {
	d, err := Lock(fs)
	if err == nil {
		d.readOnly = true
	}
	return d, err
}

// ReadOnly reports whether the folder came from LockReadOnly. It is up to the
// caller not to write then.
func (d *Folder) ReadOnly() bool { return d.readOnly }

// Close ends all reads and writes, and releases the lock. Call it once.
func (d *Folder) Close() error {
	d.EndWrites()
	d.cache.close()
	d.anchor.close()
	return d.lock.Close()
}

// List returns the store's files, and leaves out those of others.
func (d *Folder) List() (Listing, error) {
	names, err := d.fs.List()
	var files Listing
	for _, name := range names {
		if f, ok := ParseName(name); ok {
			files = append(files, f)
		}
	}
	return files, err
}

// TempName returns an unused name. A counter is enough, because opening a store
// removes all temporary files before it makes any.
func (d *Folder) TempName() string { return Name(Temp, d.temps.Add(1)) }

// Create opens a file outside the cache, for the caller to keep and close.
func (d *Folder) Create(name string) (vfs.File, error) { return d.fs.Create(name) }

// Open is Create for a file that must exist.
func (d *Folder) Open(name string) (vfs.File, error) { return d.fs.Open(name) }

// Read fills b. Bytes that are missing or unreadable are a *DamageError.
func (d *Folder) Read(name string, b []byte, offset int64) error {
	err := d.cache.with(name, d.fs.Open, func(f vfs.File) error {
		_, err := f.ReadAt(b, offset)
		return err
	})
	return diskerr.ReadFailed(name, offset, err)
}

// Write writes to a file, which it creates if need be.
func (d *Folder) Write(name string, b []byte, offset int64) error {
	return d.cache.with(name, d.fs.Create, func(f vfs.File) error {
		_, err := f.WriteAt(b, offset)
		return err
	})
}

// Size returns a file's size, which is 0 for a missing file.
func (d *Folder) Size(name string) (size int64, err error) {
	err = d.cache.with(name, d.fs.Open, func(f vfs.File) (err error) {
		size, err = f.Size()
		return err
	})
	return size, unlessMissing(err)
}

// Shorten cuts a file to at most size bytes.
func (d *Folder) Shorten(name string, size int64) error {
	was, err := d.Size(name)
	if err != nil || was <= size {
		return err
	}
	return d.cache.with(name, d.fs.Open, func(f vfs.File) error { return f.Truncate(size) })
}

// Sync makes a file's contents durable, but not its name.
func (d *Folder) Sync(name string) error {
	return d.cache.with(name, d.fs.Open, func(f vfs.File) error { return diskerr.SyncFailed(f.Sync()) })
}

// SyncIfPresent is Sync for a file that may have been pruned or never written.
func (d *Folder) SyncIfPresent(name string) error { return unlessMissing(d.Sync(name)) }

// SyncDir makes the folder's names durable.
func (d *Folder) SyncDir() error { return diskerr.SyncFailed(d.fs.SyncDir()) }

// Rename replaces any file called to.
func (d *Folder) Rename(from, to string) error {
	defer d.cache.forget(from)
	defer d.cache.forget(to)
	if to == Meta {
		return d.anchor.move(d.fs, func() error { return d.fs.Rename(from, to) })
	}
	return d.fs.Rename(from, to)
}

// Remove removes a file, if it is there.
func (d *Folder) Remove(name string) error {
	defer d.cache.forget(name)
	return unlessMissing(d.fs.Remove(name))
}

// RemoveIf removes those of the files that match.
func (d *Folder) RemoveIf(files Listing, matches func(File) bool) error {
	for _, f := range files {
		if !matches(f) {
			continue
		}
		if err := d.Remove(f.Name); err != nil {
			return err
		}
	}
	return nil
}

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

package vfs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/gofrs/flock"
)

type dir struct {
	path string
	mode int
	// locked is the folder that the path led to, for as long as it is locked.
	locked atomic.Pointer[place]
}

// Dir returns the folder at path, which it creates durably, with any missing
// parents, for the owner alone.
func Dir(path string) (FS, error) {
	if err := makeDir(filepath.Clean(path)); err != nil {
		return nil, fmt.Errorf("create the data folder: %w", err)
	}
	return &dir{path: path, mode: os.O_RDWR}, nil
}

// ReadOnlyDir returns the folder at path, which must exist, for reading only.
func ReadOnlyDir(path string) (FS, error) {
	if err := isDir(path); err != nil {
		return nil, fmt.Errorf("open the data folder: %w", err)
	}
	return &dir{path: path, mode: os.O_RDONLY}, nil
}

func isDir(path string) error {
	info, err := os.Stat(path)
	if err == nil && !info.IsDir() {
		return fmt.Errorf("%q is not a folder", path)
	}
	return err
}

func makeDir(path string) error {
	parent := filepath.Dir(path)
	if err := isDir(path); !errors.Is(err, fs.ErrNotExist) || parent == path {
		return err
	}
	if err := makeDir(parent); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return (&dir{path: parent}).SyncDir()
}

// inPlace comes before each call by path. Once the path leads to another folder, such
// as a volume that was mounted late, that one must be neither read nor changed.
func (d *dir) inPlace() error {
	if locked := d.locked.Load(); locked != nil {
		return locked.check(0)
	}
	return nil
}

func (d *dir) Open(name string) (File, error) {
	if err := d.inPlace(); err != nil {
		return nil, err
	}
	return d.open(name, d.mode)
}

func (d *dir) Create(name string) (File, error) {
	if err := d.mayChange(name); err != nil {
		return nil, err
	}
	return d.open(name, d.mode|os.O_CREATE)
}

func (d *dir) open(name string, flag int) (File, error) {
	f, err := os.OpenFile(filepath.Join(d.path, name), flag, 0o600)
	if err != nil {
		return nil, err
	}
	info, err := f.Stat()
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	opened := osFile{File: f, place: place{f.Name(), info}, reached: new(atomic.Int64)}
	opened.reached.Store(info.Size())
	return opened, nil
}

func (d *dir) Rename(from, to string) error {
	if err := d.mayChange(from); err != nil {
		return err
	}
	return os.Rename(filepath.Join(d.path, from), filepath.Join(d.path, to))
}

func (d *dir) Remove(name string) error {
	if err := d.mayChange(name); err != nil {
		return err
	}
	return os.Remove(filepath.Join(d.path, name))
}

func (d *dir) mayChange(name string) error {
	if d.mode == os.O_RDONLY {
		return &fs.PathError{Op: "change", Path: filepath.Join(d.path, name), Err: fs.ErrPermission}
	}
	return d.inPlace()
}

func (d *dir) List() ([]string, error) {
	if err := d.inPlace(); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(d.path)
	if err != nil {
		return nil, err
	}
	names := make([]string, 0, len(entries))
	for _, e := range entries {
		if !e.IsDir() {
			names = append(names, e.Name())
		}
	}
	return names, nil
}

func (d *dir) SyncDir() error {
	if err := d.inPlace(); err != nil {
		return err
	}
	f, err := os.Open(d.path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// Lock locks the folder itself: a lock file could be deleted under a running
// node, and could not be made on a full or read-only disk.
func (d *dir) Lock() (io.Closer, error) {
	lock := flock.New(d.path, flock.SetFlag(os.O_RDONLY))
	held, err := lock.TryLock()
	if err != nil {
		return nil, fmt.Errorf("lock %q: %w", d.path, err)
	}
	if !held {
		return nil, fmt.Errorf("%q: %w", d.path, ErrLocked)
	}
	info, err := os.Stat(d.path)
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	locked := &place{d.path, info}
	d.locked.Store(locked)
	return dirLock{lock, d, locked}, nil
}

type dirLock struct {
	flock  *flock.Flock
	dir    *dir
	locked *place
}

func (l dirLock) Close() error {
	l.dir.locked.CompareAndSwap(l.locked, nil)
	return l.flock.Close()
}

type osFile struct {
	*os.File
	place place
	// reached is the file's size, unless something else has changed it.
	reached *atomic.Int64
}

func (f osFile) WriteAt(b []byte, offset int64) (int, error) {
	n, err := f.File.WriteAt(b, offset)
	if end := offset + int64(n); n > 0 && end > f.reached.Load() {
		f.reached.Store(end)
	}
	return n, err
}

func (f osFile) Truncate(size int64) error {
	f.reached.Store(min(size, f.reached.Load()))
	return f.File.Truncate(size)
}

func (f osFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

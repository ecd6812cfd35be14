package store

import (
	"errors"
	"io"
	"io/fs"
	"sync"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// maxOpenFiles bounds the idle files that are kept open.
const maxOpenFiles = 64

// files keeps recently used files open. It holds no lock during IO.
type files struct {
	fs vfs.FS

	mu      sync.Mutex
	open    map[string]*handle // nil once closed
	clock   uint64
	renames uint64 // lets acquire notice that a name changed while it was opening
}

type handle struct {
	vfs.File
	users  int
	used   uint64
	cached bool
}

func (c *files) acquire(name string, open func(string) (vfs.File, error)) (*handle, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.open == nil {
		return nil, ErrClosed
	}
	h := c.open[name]
	if h == nil {
		renames := c.renames
		c.mu.Unlock()
		f, err := open(name)
		c.mu.Lock()
		if err != nil {
			return nil, err
		}
		h = &handle{File: f}
		if c.open != nil && c.open[name] == nil && renames == c.renames {
			c.open[name], h.cached = h, true
		}
	}
	c.clock++
	h.users++
	h.used = c.clock
	return h, nil
}

func (c *files) release(h *handle) {
	c.mu.Lock()
	h.users--
	last := h.users == 0 && !h.cached
	var oldest string
	if len(c.open) > maxOpenFiles {
		for name, other := range c.open {
			if oldest == "" || other.used < c.open[oldest].used {
				oldest = name
			}
		}
	}
	c.mu.Unlock()
	if last {
		discard(h)
	}
	if oldest != "" {
		c.forget(oldest)
	}
}

// forget closes a file as soon as its users are done.
func (c *files) forget(name string) {
	c.mu.Lock()
	c.renames++
	h := c.open[name]
	idle := h != nil && h.users == 0
	if h != nil {
		h.cached = false
		delete(c.open, name)
	}
	c.mu.Unlock()
	if idle {
		discard(h)
	}
}

func (c *files) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, h := range c.open {
		if h.cached = false; h.users == 0 {
			discard(h)
		}
	}
	c.open = nil
}

// discard closes a file whose durability, if it matters, a Sync vouches for.
func discard(f io.Closer) { _ = f.Close() }

func (c *files) with(name string, open func(string) (vfs.File, error), use func(vfs.File) error) error {
	h, err := c.acquire(name, open)
	if err != nil {
		return err
	}
	defer c.release(h)
	return use(h.File)
}

// read fills b. Bytes that are missing or unreadable are a *DamageError.
func (c *files) read(name string, b []byte, offset int64) error {
	return diskerr.ReadFailed(name, offset, c.with(name, c.fs.Open, func(f vfs.File) error {
		_, err := f.ReadAt(b, offset)
		return err
	}))
}

// write creates the file if need be.
func (c *files) write(name string, b []byte, offset int64) error {
	return c.with(name, c.fs.Create, func(f vfs.File) error {
		_, err := f.WriteAt(b, offset)
		return err
	})
}

// size is 0 for a missing file.
func (c *files) size(name string) (size int64, err error) {
	err = c.with(name, c.fs.Open, func(f vfs.File) (err error) {
		size, err = f.Size()
		return err
	})
	return size, unlessMissing(err)
}

// shorten cuts a file to at most size bytes.
func (c *files) shorten(name string, size int64) error {
	was, err := c.size(name)
	if err != nil || was <= size {
		return err
	}
	return c.with(name, c.fs.Open, func(f vfs.File) error { return f.Truncate(size) })
}

func (c *files) sync(name string) error {
	return c.with(name, c.fs.Open, func(f vfs.File) error { return diskerr.SyncFailed(f.Sync()) })
}

func (c *files) syncDir() error { return diskerr.SyncFailed(c.fs.SyncDir()) }

func (c *files) rename(from, to string) error {
	defer c.forget(from)
	defer c.forget(to)
	return c.fs.Rename(from, to)
}

func (c *files) remove(name string) error {
	defer c.forget(name)
	return unlessMissing(c.fs.Remove(name))
}

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

package folder

import (
	"io"
	"sync"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// MaxOpenFiles bounds the idle files that are kept open.
const MaxOpenFiles = 64

// cache keeps the most recently used files open. It holds no lock during IO.
type cache struct {
	mu    sync.Mutex
	open  map[string]*handle // nil once closed
	clock uint64             // counts uses
	// forgets counts calls of forget. If one came while acquire was opening a
	// file, the name may belong to another file by now, so the handle is used
	// once and not cached.
	forgets uint64
}

type handle struct {
	vfs.File
	users    int
	lastUsed uint64
	cached   bool // if not, its last user closes it
}

// with calls use on a file, which it opens if it is not cached.
func (c *cache) with(name string, open func(string) (vfs.File, error), use func(vfs.File) error) error {
	h, err := c.acquire(name, open)
	if err != nil {
		return err
	}
	defer c.release(h)
	return use(h.File)
}

func (c *cache) acquire(name string, open func(string) (vfs.File, error)) (*handle, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.open == nil {
		return nil, diskerr.ErrClosed
	}
	h := c.open[name]
	if h == nil {
		forgets := c.forgets
		c.mu.Unlock()
		f, err := open(name)
		c.mu.Lock()
		if err != nil {
			return nil, err
		}
		h = &handle{File: f}
		if c.open != nil && c.open[name] == nil && forgets == c.forgets {
			c.open[name], h.cached = h, true
		}
	}
	c.clock++
	h.users++
	h.lastUsed = c.clock
	return h, nil
}

// release ends a use, and evicts the least recently used file if too many are open.
func (c *cache) release(h *handle) {
	c.mu.Lock()
	h.users--
	last := h.users == 0 && !h.cached
	var oldest string
	if len(c.open) > MaxOpenFiles {
		for name, other := range c.open {
			if oldest == "" || other.lastUsed < c.open[oldest].lastUsed {
				oldest = name
			}
		}
	}
	c.mu.Unlock()
	if last {
		Discard(h)
	}
	if oldest != "" {
		c.forget(oldest)
	}
}

// forget closes a file as soon as its users are done.
func (c *cache) forget(name string) {
	c.mu.Lock()
	c.forgets++
	h := c.open[name]
	idle := h != nil && h.users == 0
	if h != nil {
		h.cached = false
		delete(c.open, name)
	}
	c.mu.Unlock()
	if idle {
		Discard(h)
	}
}

// close forgets all files, and refuses later uses.
func (c *cache) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, h := range c.open {
		h.cached = false
		if h.users == 0 {
			Discard(h)
		}
	}
	c.open = nil
}

// Discard closes a file and ignores the result. Whether its data is durable is
// learnt from Sync, never from Close.
func Discard(f io.Closer) { _ = f.Close() }

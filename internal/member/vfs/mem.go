package vfs

import (
	"io"
	"io/fs"
	"maps"
	"slices"
	"sync"
)

// Op is a kind of call that changes a file system.
type Op string

// The calls that a Hook sees.
const (
	OpCreate   Op = "create"
	OpWrite    Op = "write"
	OpTruncate Op = "truncate"
	OpSync     Op = "sync"
	OpRename   Op = "rename"
	OpRemove   Op = "remove"
	OpSyncDir  Op = "syncdir"
)

// A Hook runs before every call that changes a Mem, and fails it by returning
// an error. A failed write still writes its first half. A failed Sync acts as
// on Linux: the data stays readable, but no later Sync makes it durable.
//
// A hook may call the Mem's methods. If it calls Crash or Kill, the call in
// hand fails with fs.ErrClosed and does nothing.
type Hook func(op Op, name string) error

// Mem is a deterministic FS in memory that knows what is durable.
type Mem struct {
	mu      sync.Mutex
	hook    Hook
	names   map[string]*inode
	durable map[string]*inode
	pending []nameChange
	locked  bool
	life    int // counts Crash and Kill, which end all handles
}

// nameChange moves a file. A creation has no from, and a removal no to.
type nameChange struct {
	from, to string
	file     *inode
}

func (c nameChange) apply(names map[string]*inode) {
	if names[c.from] == c.file {
		delete(names, c.from)
	}
	if c.to != "" {
		names[c.to] = c.file
	}
}

// NewMem returns an empty folder.
func NewMem() *Mem {
	return &Mem{names: map[string]*inode{}, durable: map[string]*inode{}}
}

// SetHook replaces the hook; nil removes it.
func (m *Mem) SetHook(h Hook) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.hook = h
}

// consult runs the hook. The caller holds mu, which is let go meanwhile.
func (m *Mem) consult(op Op, name string) error {
	hook, life := m.hook, m.life
	if hook == nil {
		return nil
	}
	err := func() error {
		m.mu.Unlock()
		defer m.mu.Lock()
		return hook(op, name)
	}()
	if err == nil && life != m.life {
		err = fs.ErrClosed
	}
	if err != nil {
		return &fs.PathError{Op: string(op), Path: name, Err: err}
	}
	return nil
}

func (m *Mem) change(c nameChange) {
	c.apply(m.names)
	m.pending = append(m.pending, c)
}

// Open implements FS.
func (m *Mem) Open(name string) (File, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.names[name] == nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	return &memFile{mem: m, name: name, inode: m.names[name], life: m.life}, nil
}

// Create implements FS.
func (m *Mem) Create(name string) (File, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.consult(OpCreate, name); err != nil {
		return nil, err
	}
	if m.names[name] == nil {
		m.change(nameChange{to: name, file: &inode{}})
	}
	return &memFile{mem: m, name: name, inode: m.names[name], life: m.life}, nil
}

// Rename implements FS.
func (m *Mem) Rename(from, to string) error { return m.move(OpRename, from, to) }

// Remove implements FS.
func (m *Mem) Remove(name string) error { return m.move(OpRemove, name, "") }

func (m *Mem) move(op Op, from, to string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.consult(op, from); err != nil {
		return err
	}
	if m.names[from] == nil {
		return &fs.PathError{Op: string(op), Path: from, Err: fs.ErrNotExist}
	}
	m.change(nameChange{from, to, m.names[from]})
	return nil
}

// List implements FS.
func (m *Mem) List() ([]string, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Sorted(maps.Keys(m.names)), nil
}

// SyncDir implements FS.
func (m *Mem) SyncDir() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.consult(OpSyncDir, "."); err != nil {
		return err
	}
	for _, c := range m.pending {
		c.apply(m.durable)
	}
	m.pending = nil
	return nil
}

// Lock implements FS.
func (m *Mem) Lock() (io.Closer, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.locked {
		return nil, ErrLocked
	}
	m.locked = true
	return &memLock{m, m.life}, nil
}

type memLock struct {
	mem  *Mem
	life int
}

func (l *memLock) Close() error {
	l.mem.mu.Lock()
	defer l.mem.mu.Unlock()
	if l.life == l.mem.life {
		l.mem.locked, l.life = false, -1
	}
	return nil
}

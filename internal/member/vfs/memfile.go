package vfs

import (
	"io"
	"io/fs"
)

// inode is a file as readers see it, and as the disk holds it.
type inode struct {
	data    []byte
	durable []byte
	pending []edit
}

// edit is an unsynced write at offset or, with no data, a change of size to it.
type edit struct {
	offset int
	data   []byte
}

func (e edit) apply(b []byte) []byte {
	end := e.offset + len(e.data)
	if end > len(b) {
		b = append(b, make([]byte, end-len(b))...)
	}
	if e.data == nil {
		return b[:end]
	}
	copy(b[e.offset:], e.data)
	return b
}

func (n *inode) edit(e edit) {
	n.data = e.apply(n.data)
	n.pending = append(n.pending, e)
}

type memFile struct {
	mem   *Mem
	name  string
	inode *inode
	life  int
}

// enter locks the file system, which the caller must unlock in any case.
func (f *memFile) enter() error {
	f.mem.mu.Lock()
	if f.life != f.mem.life {
		return &fs.PathError{Op: "use", Path: f.name, Err: fs.ErrClosed}
	}
	return nil
}

func (f *memFile) ReadAt(p []byte, offset int64) (int, error) {
	defer f.mem.mu.Unlock()
	if err := f.enter(); err != nil {
		return 0, err
	}
	if offset < 0 {
		return 0, fs.ErrInvalid
	}
	n := copy(p, f.inode.data[min(offset, int64(len(f.inode.data))):])
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (f *memFile) WriteAt(p []byte, offset int64) (int, error) {
	defer f.mem.mu.Unlock()
	if err := f.enter(); err != nil {
		return 0, err
	}
	if offset < 0 {
		return 0, fs.ErrInvalid
	}
	err := f.mem.consult(OpWrite, f.name)
	if f.life != f.mem.life {
		return 0, err
	}
	if err != nil {
		p = p[:len(p)/2]
	}
	if len(p) > 0 {
		f.inode.edit(edit{int(offset), append([]byte(nil), p...)})
	}
	return len(p), err
}

func (f *memFile) Truncate(size int64) error {
	defer f.mem.mu.Unlock()
	if err := f.enter(); err != nil {
		return err
	}
	if size < 0 {
		return fs.ErrInvalid
	}
	if err := f.mem.consult(OpTruncate, f.name); err != nil {
		return err
	}
	f.inode.edit(edit{offset: int(size)})
	return nil
}

func (f *memFile) Sync() error {
	defer f.mem.mu.Unlock()
	if err := f.enter(); err != nil {
		return err
	}
	err := f.mem.consult(OpSync, f.name)
	if f.life != f.mem.life {
		return err
	}
	n := f.inode
	if err == nil {
		for _, e := range n.pending {
			n.durable = e.apply(n.durable)
		}
		n.durable = edit{offset: len(n.data)}.apply(n.durable)
	}
	clear(n.pending)
	n.pending = n.pending[:0]
	return err
}

func (f *memFile) Size() (int64, error) {
	defer f.mem.mu.Unlock()
	if err := f.enter(); err != nil {
		return 0, err
	}
	return int64(len(f.inode.data)), nil
}

func (f *memFile) Close() error {
	defer f.mem.mu.Unlock()
	err := f.enter()
	f.life = -1
	return err
}

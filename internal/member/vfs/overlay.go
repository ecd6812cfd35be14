package vfs

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"maps"
	"slices"
	"sync"
)

const overlayPage = 4 << 10

// Overlay shows a folder as if it could be written, and keeps all changes in memory. It
// lets recovery run on a folder that must stay as it is. Only the lock reaches below.
func Overlay(below FS) (FS, error) {
	names, err := below.List()
	o := &overlay{FS: below, files: map[string]*layered{}}
	for _, name := range names {
		o.files[name] = &layered{origin: name, size: -1}
	}
	return o, err
}

type overlay struct {
	FS

	// mu guards files, and all that is in them.
	mu    sync.Mutex
	files map[string]*layered
}

// layered is a file's content: its pages, then the first shown bytes of the file below,
// and then zeros.
type layered struct {
	// origin is its name in the folder below, or empty for a new file.
	origin string
	// size is negative until it is first opened.
	size, shown int64
	pages       map[int64][]byte
}

func (o *overlay) Open(name string) (File, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	l := o.files[name]
	if l == nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	f := &overlayFile{mu: &o.mu, layered: l}
	if l.origin == "" {
		return f, nil
	}
	below, err := o.FS.Open(l.origin)
	if err != nil {
		return nil, err
	}
	f.below = below
	if l.size < 0 {
		size, err := below.Size()
		if err != nil {
			return nil, errors.Join(err, below.Close())
		}
		l.size, l.shown = size, size
	}
	return f, nil
}

func (o *overlay) Create(name string) (File, error) {
	o.mu.Lock()
	if o.files[name] == nil {
		o.files[name] = &layered{}
	}
	o.mu.Unlock()
	return o.Open(name)
}

func (o *overlay) Rename(from, to string) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	l := o.files[from]
	if l == nil {
		return &fs.PathError{Op: "rename", Path: from, Err: fs.ErrNotExist}
	}
	delete(o.files, from)
	o.files[to] = l
	return nil
}

func (o *overlay) Remove(name string) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.files[name] == nil {
		return &fs.PathError{Op: "remove", Path: name, Err: fs.ErrNotExist}
	}
	delete(o.files, name)
	return nil
}

func (o *overlay) List() ([]string, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return slices.Sorted(maps.Keys(o.files)), nil
}

func (o *overlay) SyncDir() error { return nil }

type overlayFile struct {
	mu *sync.Mutex
	*layered
	below File
}

func (f *overlayFile) ReadAt(p []byte, offset int64) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n := int(max(0, min(int64(len(p)), f.size-offset)))
	if err := f.read(p[:n], offset); err != nil {
		return 0, err
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (f *overlayFile) read(p []byte, offset int64) error {
	shown := max(0, min(int64(len(p)), f.shown-offset))
	if shown > 0 {
		if _, err := f.below.ReadAt(p[:shown], offset); err != nil {
			return err
		}
	}
	clear(p[shown:])
	for done := 0; done < len(p) && len(f.pages) > 0; {
		at := offset + int64(done)
		if page := f.pages[at/overlayPage]; page != nil {
			copy(p[done:], page[at%overlayPage:])
		}
		done += int(overlayPage - at%overlayPage)
	}
	return nil
}

func (f *overlayFile) WriteAt(p []byte, offset int64) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for done := 0; done < len(p); {
		at := offset + int64(done)
		part := p[done:min(len(p), done+int(overlayPage-at%overlayPage))]
		if err := f.put(at, part); err != nil {
			return done, err
		}
		done += len(part)
	}
	if len(p) > 0 {
		f.size = max(f.size, offset+int64(len(p)))
	}
	return len(p), nil
}

// put writes within one page. Recovery mostly writes what is there already, and that
// takes no memory.
func (f *overlayFile) put(offset int64, part []byte) error {
	number, page := offset/overlayPage, make([]byte, overlayPage)
	if err := f.read(page, number*overlayPage); err != nil {
		return err
	}
	if bytes.HasPrefix(page[offset%overlayPage:], part) {
		return nil
	}
	if f.pages == nil {
		f.pages = map[int64][]byte{}
	}
	copy(page[offset%overlayPage:], part)
	f.pages[number] = page
	return nil
}

func (f *overlayFile) Size() (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.size, nil
}

func (f *overlayFile) Truncate(size int64) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.size, f.shown = size, min(f.shown, size)
	maps.DeleteFunc(f.pages, func(number int64, _ []byte) bool { return number*overlayPage >= size })
	if page := f.pages[size/overlayPage]; page != nil {
		clear(page[size%overlayPage:])
	}
	return nil
}

func (f *overlayFile) Sync() error { return nil }

func (f *overlayFile) Close() error {
	if f.below == nil {
		return nil
	}
	return f.below.Close()
}

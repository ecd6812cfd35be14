package folder

import (
	"sync"

	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// anchor holds the meta file open, to notice if anything but the store removes or
// replaces it. No start accepts a folder without it.
type anchor struct {
	mu   sync.Mutex // held while the store itself replaces the file
	file vfs.File   // nil until the first move
}

// move runs replace, and then holds the meta file that is there.
func (a *anchor) move(fs vfs.FS, replace func() error) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := replace(); err != nil {
		return err
	}
	a.drop()
	f, err := fs.Open(Meta)
	if err == nil {
		a.file = f
	}
	return err
}

func (a *anchor) drop() {
	if a.file != nil {
		Discard(a.file)
		a.file = nil
	}
}

func (a *anchor) close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.drop()
}

// Anchor makes InPlace watch the meta file that is there now.
func (d *Folder) Anchor() error { return d.anchor.move(d.fs, func() error { return nil }) }

// InPlace fails with vfs.ErrDisplaced unless a start would find the meta file, and
// with it the folder.
func (d *Folder) InPlace() error {
	d.anchor.mu.Lock()
	defer d.anchor.mu.Unlock()
	return vfs.InPlace(d.anchor.file)
}

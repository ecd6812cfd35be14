package folder

import (
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// ReadTwin reads a twin file. If one of its two copies is wrong, it returns the
// content of the other together with the damage.
func (d *Folder) ReadTwin(name string) (content []byte, damage *diskerr.DamageError, err error) {
	defer d.cache.forget(name)
	var b []byte
	err = d.cache.with(name, d.fs.Open, func(f vfs.File) (err error) {
		b, err = twin.Load(f)
		return err
	})
	if err != nil {
		return nil, nil, diskerr.ReadFailed(name, 0, err)
	}
	return twin.Decode(name, b)
}

// WriteTwin replaces a twin file, atomically and durably. Unlike twin.Write it
// goes through a Temp file: these names hold an instance and are seldom written
// twice, so what a crash leaves must be removed when the store is opened.
func (d *Folder) WriteTwin(name string, content []byte) error {
	b, err := twin.Encode(name, content)
	if err != nil {
		return err
	}
	temp := d.TempName()
	if err := d.Write(temp, b, 0); err != nil {
		return err
	}
	return d.Publish(temp, name)
}

// Publish syncs a file and renames it, durably.
func (d *Folder) Publish(from, to string) error {
	if err := d.Sync(from); err != nil {
		return err
	}
	if err := d.Rename(from, to); err != nil {
		return err
	}
	return d.SyncDir()
}

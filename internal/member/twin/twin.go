// Package twin reads and writes the small files of a member's data folder.
//
// A twin file holds two checksummed copies of its content, and is only ever
// replaced whole. No peer can mend such a file, so it carries its own spare.
// docs/storage.md gives the format.
package twin

import (
	"errors"
	"io/fs"
	"strings"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// ErrSingleCopy is the flaw of a sound file in the older form, which has no
// spare copy. It is not damage.
var ErrSingleCopy = errors.New("the file is in the older form, without a spare copy")

const unfinishedSuffix = ".new"

// Unfinished reports whether a name is that of a temporary file of Write's.
// After a crash such a file may hold anything.
func Unfinished(name string) bool { return strings.HasSuffix(name, unfinishedSuffix) }

// Write replaces a file, atomically and durably. A name has only one temporary
// file, so the next Write uses up what a crash left, and two Writes of the same
// name must not overlap.
func Write(folder vfs.FS, name string, content []byte) error {
	b, err := Encode(name, content)
	if err != nil {
		return err
	}
	temp := name + unfinishedSuffix
	f, err := folder.Create(temp)
	if err != nil {
		return err
	}
	if err := errors.Join(overwrite(f, b), f.Close()); err != nil {
		return err
	}
	if err := folder.Rename(temp, name); err != nil {
		return err
	}
	return diskerr.SyncFailed(folder.SyncDir())
}

func overwrite(f vfs.File, b []byte) error {
	if err := f.Truncate(0); err != nil {
		return err
	}
	if _, err := f.WriteAt(b, 0); err != nil {
		return err
	}
	return diskerr.SyncFailed(f.Sync())
}

// Read returns a file's content, which is nil only if there is no such file.
//
// flaw is not nil if the content is sound but the file should be written again.
// It is a *diskerr.DamageError if one copy is wrong, and ErrSingleCopy if the file
// is in the older form. err is a *diskerr.DamageError if no copy is sound.
func Read(folder vfs.FS, name string) (content []byte, flaw, err error) {
	f, err := folder.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil, nil
	}
	if err != nil {
		return nil, nil, diskerr.ReadFailed(name, 0, err)
	}
	b, err := Load(f)
	if err := errors.Join(err, f.Close()); err != nil {
		return nil, nil, diskerr.ReadFailed(name, 0, err)
	}
	content, damage, err := Decode(name, b)
	if damage != nil {
		return content, damage, nil
	}
	if diskerr.AsDamage(err) != nil {
		if older, ok := decodeSingleCopy(b); ok {
			return older, ErrSingleCopy, nil
		}
	}
	return content, nil, err
}

// Load reads an open file for Decode, up to the largest size of a twin file.
func Load(f vfs.File) ([]byte, error) {
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	b := make([]byte, min(size, 2*(overhead+maxContent)))
	_, err = f.ReadAt(b, 0)
	return b, err
}

package store

import (
	"slices"

	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// IsFresh reports whether Open would make a new store in the folder.
func IsFresh(fs vfs.FS) (bool, error) {
	names, err := fs.List()
	lasting := func(name string) bool {
		f, ours := folder.ParseName(name)
		return ours && !isTemp(f)
	}
	return !slices.ContainsFunc(names, lasting), err
}

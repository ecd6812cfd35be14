package store

import (
	"errors"

	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// OwnerOf says whose store a folder holds. It fails with ErrNotHeld if it holds none.
func OwnerOf(fs vfs.FS) (cluster [32]byte, member int, err error) {
	d, err := folder.LockReadOnly(fs)
	if err != nil {
		return cluster, 0, err
	}
	defer func() { err = errors.Join(err, d.Close()) }()
	r := &recovery{folder: d}
	if err := r.list(); err != nil {
		return cluster, 0, err
	}
	if r.isFresh() {
		return cluster, 0, ErrNotHeld
	}
	if err := r.readMeta(); err != nil {
		return cluster, 0, err
	}
	m := r.store.meta.current()
	return m.cluster, m.member, nil
}

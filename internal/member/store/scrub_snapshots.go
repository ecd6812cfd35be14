package store

import (
	"errors"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

// smallFiles verifies the meta, the inventories and the vouchers.
func (c *scrubber) smallFiles() error {
	files, err := c.store.folder.List()
	if err != nil {
		return err
	}
	for _, f := range files {
		if f.Kind != folder.Meta && f.Kind != folder.Inventory && f.Kind != folder.Vouchers {
			continue
		}
		size, damage, err := c.smallFile(f)
		if damage != nil {
			err = errors.Join(c.out.step(size, damage), err)
		} else if err == nil {
			err = c.out.step(size, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// smallFile verifies a twin file, and repairs or removes it if it is damaged.
func (c *scrubber) smallFile(f folder.File) (size int, damage *DamageError, err error) {
	s := c.store
	unlock := s.lockFiles()
	defer unlock()
	if s.catalog.isGarbage(f) {
		return 0, nil, nil
	}
	content, damage, err := s.folder.ReadTwin(f.Name)
	size = 2 * len(content)
	lost := diskerr.AsDamage(err) // of both copies
	if lost != nil {
		damage, err = lost, nil
	}
	if damage == nil || s.folder.ReadOnly() || s.Err() != nil {
		return size, damage, err
	}
	switch {
	case f.Kind == folder.Meta:
		err = s.folder.WriteTwin(f.Name, s.meta.current().encode())
	case lost == nil:
		err = s.folder.WriteTwin(f.Name, content)
	case f.Kind == folder.Vouchers:
		err = s.folder.Remove(f.Name)
	default:
		dropped := s.catalog.dropDamagedInventory(f.Numbers[0])
		if dropped {
			err = s.folder.Remove(f.Name)
		}
		// The latest snapshot's stays, until Open falls back to an earlier one.
		damage.Derived = !dropped
	}
	return size, damage, s.folder.Fail(err)
}

// bodies verifies each snapshot up to its first bad chunk.
func (c *scrubber) bodies() error {
	s := c.store
	for _, instance := range s.Snapshots() {
		m, err := s.catalog.manifest(instance)
		if err != nil {
			continue // dropped meanwhile, or named with the small files
		}
		var space []byte
		for i := 0; i < len(m.Chunks) && err == nil; i++ {
			space, err = readChunk(s.folder, c.bodyName(instance), m, i, space)
			err = s.catalog.unlessDropped(instance, err)
			if d := diskerr.AsDamage(err); d != nil {
				dropped := s.catalog.dropDamagedBody(instance)
				d.Derived = !dropped
			}
			if err := c.out.step(len(space), err); err != nil {
				return err
			}
		}
	}
	return nil
}

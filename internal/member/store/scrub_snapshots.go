package store

import (
	"errors"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

func (c *scrubber) smallFiles() error {
	files, err := c.list()
	if err != nil {
		return err
	}
	for _, f := range files {
		if f.kind != metaFile && f.kind != pointFile && f.kind != vouchersFile {
			continue
		}
		size, damage, err := c.smallFile(f)
		if damage != nil {
			err = errors.Join(c.step(size, damage), err)
		} else if err == nil {
			err = c.step(size, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// smallFile verifies a twin file, and repairs or removes it if it is damaged.
func (c *scrubber) smallFile(f listed) (int, *DamageError, error) {
	c.committing.Lock()
	defer c.committing.Unlock()
	c.replacing.Lock()
	defer c.replacing.Unlock()
	if c.isGarbage(f) {
		return 0, nil, nil
	}
	content, damage, err := c.readTwin(f.name)
	lost := diskerr.AsDamage(err)
	if lost != nil {
		damage, err = lost, nil
	}
	if damage == nil || c.readOnly || c.Err() != nil {
		return 2 * len(content), damage, err
	}
	switch {
	case f.kind == metaFile:
		err = c.writeTwin(f.name, c.currentMeta().encode())
	case lost == nil:
		err = c.writeTwin(f.name, content)
	case f.kind == vouchersFile || c.forgetPoint(f.numbers[0]):
		err = c.files.remove(f.name)
	default:
		damage.Derived = true
	}
	return 2 * len(content), damage, c.fail(err)
}

// forgetPoint drops a point from the list, unless it is the latest.
func (c *scrubber) forgetPoint(instance uint64) bool {
	if latest, _ := c.latestPoint(); latest.instance == instance {
		return false
	}
	c.setPoints(slices.DeleteFunc(c.listPoints(), func(ref pointRef) bool { return ref.instance == instance }))
	return true
}

func (c *scrubber) bodies() error {
	for _, instance := range c.Snapshots() {
		m, err := c.manifest(instance)
		if err != nil {
			continue // dropped meanwhile, or named with the small files
		}
		var space []byte
		for i := 0; i < len(m.Chunks) && err == nil; i++ {
			space, err = c.readChunk(c.bodyName(instance), m, i, space)
			err = c.unlessDropped(instance, err)
			if d := diskerr.AsDamage(err); d != nil {
				d.Derived = !c.dropBody(instance)
			}
			if err := c.step(len(space), err); err != nil {
				return err
			}
		}
	}
	return nil
}

// dropBody drops a snapshot's body, unless it is the latest.
func (c *scrubber) dropBody(instance uint64) bool {
	c.committing.Lock()
	defer c.committing.Unlock()
	points := c.listPoints()
	i := slices.IndexFunc(points, func(ref pointRef) bool { return ref.instance == instance })
	if i < 0 || i == len(points)-1 || c.readOnly || c.Err() != nil {
		return false
	}
	points[i].hasBody = false
	c.setPoints(points)
	return c.fail(c.sweep()) == nil
}

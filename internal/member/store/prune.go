package store

import (
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

// denseInventories is how many of the latest inventories all stay. Of the older ones
// that have no body, one for each segment stays: pruning removes whole segments, so
// more would free nothing more.
const denseInventories = 256

// idleCommits is how many snapshots a member may commit after Open without resuming
// the transfer that it found on disk. After that, the transfer's file is removed.
const idleCommits = 2

// DropSnapshots drops the bodies and vouchers of the snapshots below an
// instance. Pruning can still stop at them. It spares the latest, and the one at
// which the log starts, from which any index can be rebuilt.
func (s *Store) DropSnapshots(below uint64) error { return s.catalog.dropBodies(below) }

// Prune moves the start of the log to the newest committed snapshot that has at
// most keepFromIndex entries and is of at most upToInstance, and removes the
// files that hold nothing later. It syncs, so call it beside the writer.
func (s *Store) Prune(keepFromIndex, upToInstance uint64) error {
	return s.catalog.prune(keepFromIndex, upToInstance)
}

func (c *catalog) dropBodies(below uint64) error {
	c.changing.Lock()
	defer c.changing.Unlock()
	if err := c.folder.Err(); err != nil {
		return err
	}
	refs, base := c.list(), c.meta.base()
	var kept []snapshotRef
	for i, ref := range refs {
		isBase, isLatest := i == 0 && base.manifest != nil, i == len(refs)-1
		if ref.instance < below && !isBase && !isLatest {
			ref.hasBody = false
		}
		firstOfSegment := i == 0 || ref.segment != refs[i-1].segment
		if ref.hasBody || firstOfSegment || i >= len(refs)-denseInventories {
			kept = append(kept, ref)
		}
	}
	return c.keepOnly(kept)
}

func (c *catalog) prune(keepFromIndex, upToInstance uint64) error {
	c.changing.Lock()
	defer c.changing.Unlock()
	if err := c.folder.Err(); err != nil {
		return err
	}
	refs := c.list()
	for i, ref := range slices.Backward(refs) {
		if ref.size > keepFromIndex || ref.instance > upToInstance {
			continue
		}
		inv, _, err := c.readInventory(ref)
		if diskerr.AsDamage(err) != nil {
			continue // an older snapshot will do, and Scrub names this one
		}
		if err != nil || inv == c.meta.base() {
			return err
		}
		if err := c.meta.update(func(m *meta) { m.rebase(*inv) }); err != nil {
			return err
		}
		return c.keepOnly(refs[i:])
	}
	return nil
}

// keepOnly replaces the list of snapshots, and removes all files that nothing refers
// to. It does not sync the folder: if a crash brings some of them back, they are
// still garbage, and Open removes them.
func (c *catalog) keepOnly(refs []snapshotRef) error {
	c.setList(refs)
	files, err := c.folder.List()
	if err == nil {
		err = c.folder.RemoveIf(files, c.isGarbage)
	}
	return c.folder.Fail(err)
}

func (c *catalog) isGarbage(f folder.File) bool {
	base, n := c.meta.base(), f.Numbers[0]
	switch f.Kind {
	case folder.Segment:
		return !base.keeps(n)
	case folder.Inventory:
		ref, ok := c.find(n)
		return !ok || ref.inventoryFile() != f.Name || base.isOf(n)
	case folder.Body:
		return !c.hasBody(n)
	case folder.Vouchers:
		// Vouchers may come before their snapshot does.
		latest, _ := c.latest()
		return !c.hasBody(n) && n < latest.instance
	case folder.Transfer:
		return c.transferIsAbandoned()
	}
	return c.indexes.IsPruned(f, base.indexes)
}

func (c *catalog) transferIsAbandoned() bool {
	latest, _ := c.latest()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.transfer == nil {
		return c.commits > idleCommits
	}
	return c.transfer.overtakenBy(latest.instance)
}

// dropDamagedBody drops a snapshot's body, and reports whether it could. The latest
// is not dropped, since only a peer can replace it.
func (c *catalog) dropDamagedBody(instance uint64) bool {
	c.changing.Lock()
	defer c.changing.Unlock()
	refs := c.list()
	i := slices.IndexFunc(refs, func(ref snapshotRef) bool { return ref.instance == instance })
	if i < 0 || i == len(refs)-1 || c.folder.ReadOnly() || c.folder.Err() != nil {
		return false
	}
	refs[i].hasBody = false
	return c.keepOnly(refs) == nil
}

// dropDamagedInventory takes a snapshot off the list, unless it is the latest, and
// reports whether it did. The caller holds changing.
func (c *catalog) dropDamagedInventory(instance uint64) bool {
	if latest, _ := c.latest(); latest.instance == instance {
		return false
	}
	c.setList(slices.DeleteFunc(c.list(), func(ref snapshotRef) bool { return ref.instance == instance }))
	return true
}

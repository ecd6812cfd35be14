package store

import (
	"cmp"
	"slices"
	"sync"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/index"
)

// snapshotRef is what the name of an inventory's file says, which is all that
// pruning needs to choose one. An inventory outlives its snapshot's body.
type snapshotRef struct {
	instance, size, segment uint64
	hasBody                 bool
}

func (r snapshotRef) inventoryFile() string {
	return folder.Name(folder.Inventory, r.instance, r.size, r.segment)
}

func bodyFile(instance uint64) string { return folder.Name(folder.Body, instance) }

// catalog knows the committed snapshots and the transfer under way, and so which
// files the folder no longer needs.
type catalog struct {
	folder  *folder.Folder
	meta    *metaFile
	indexes *index.Set

	// These are held during IO.
	changing sync.Mutex // while inventories, bodies or the transfer come or go
	vouching sync.Mutex // while vouchers are written

	// mu guards the rest, and is never held during IO.
	mu       sync.Mutex
	refs     []snapshotRef // oldest first, from the base
	recent   *Manifest     // saves reading an inventory for each chunk served
	transfer *Transfer
	commits  int // since Open
}

func (c *catalog) list() []snapshotRef {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.refs)
}

func (c *catalog) setList(refs []snapshotRef) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.refs = refs
}

// add lists a snapshot that has just been committed.
func (c *catalog) add(ref snapshotRef) {
	ref.hasBody = true
	c.mu.Lock()
	defer c.mu.Unlock()
	c.refs = append(c.refs, ref)
	c.commits++
}

func (c *catalog) latest() (snapshotRef, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.refs) == 0 {
		return snapshotRef{}, false
	}
	return c.refs[len(c.refs)-1], true
}

func (c *catalog) find(instance uint64) (snapshotRef, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	i, ok := slices.BinarySearchFunc(c.refs, instance, func(r snapshotRef, n uint64) int { return cmp.Compare(r.instance, n) })
	if !ok {
		return snapshotRef{}, false
	}
	return c.refs[i], true
}

func (c *catalog) hasBody(instance uint64) bool {
	ref, _ := c.find(instance)
	return ref.hasBody
}

// unlessDropped turns the failure to read a snapshot that was dropped meanwhile
// into ErrNotHeld.
func (c *catalog) unlessDropped(instance uint64, err error) error {
	if err != nil && !c.hasBody(instance) {
		return ErrNotHeld
	}
	return err
}

// manifest returns that of a snapshot that has a body. The caller must not change it.
func (c *catalog) manifest(instance uint64) (*Manifest, error) {
	ref, _ := c.find(instance)
	if !ref.hasBody {
		return nil, ErrNotHeld
	}
	c.mu.Lock()
	m := c.recent
	c.mu.Unlock()
	if m != nil && m.Instance == instance {
		return m, nil
	}
	inv, _, err := c.readInventory(ref)
	if err != nil {
		return nil, c.unlessDropped(instance, err)
	}
	c.remember(inv.manifest)
	return inv.manifest, nil
}

func (c *catalog) remember(m *Manifest) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.recent = m
}

// setTransfer starts a transfer, and so ends any other.
func (c *catalog) setTransfer(t *Transfer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.transfer = t
}

// isLive reports whether a transfer is the last one begun, and no snapshot of this
// member's own has overtaken it.
func (c *catalog) isLive(t *Transfer) bool {
	latest, _ := c.latest()
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.transfer == t && !t.overtakenBy(latest.instance)
}

// writeInventory starts the file with the marker, which ties it to its folder.
func (c *catalog) writeInventory(inv *inventory) error {
	var w codec.Writer
	w.Uint64(c.meta.current().marker)
	inv.encode(&w)
	return c.folder.WriteTwin(inv.ref().inventoryFile(), w)
}

// readInventory also returns any damage that the file's spare copy made up for.
// The base's inventory is part of the meta, and has no file of its own.
func (c *catalog) readInventory(ref snapshotRef) (*inventory, *DamageError, error) {
	m, name := c.meta.current(), ref.inventoryFile()
	if m.base.isOf(ref.instance) {
		return m.base, nil, nil
	}
	content, damage, err := c.folder.ReadTwin(name)
	if err != nil {
		return nil, nil, err
	}
	r := codec.NewReader(content)
	marker := r.Uint64()
	inv := decodeInventory(r)
	if r.Close() != nil || marker != m.marker || inv.manifest == nil || inv.ref().inventoryFile() != name {
		return nil, nil, &DamageError{File: name, Reason: "it is not a recovery point of this folder"}
	}
	return inv, damage, nil
}

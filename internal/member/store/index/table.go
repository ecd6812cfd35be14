package index

import (
	"bytes"
	"slices"
	"sync"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

const (
	// tableBuffer is how much a table gathers before it writes.
	tableBuffer = 32 << 10
	// SumSize is the size of the checksum that ends each slot.
	SumSize = 4
)

// layout is what all the tables of a folder share.
type layout struct {
	folder  *folder.Folder
	marker  uint64
	perFile uint64 // slots
}

// table is an array on disk, of checksummed slots of one width, split over
// files, its parts, so that its start can be dropped. It does not know its length:
// slots beyond what its owner counts may hold anything, and are simply written over.
//
// Only the writer calls put and flush.
type table struct {
	folder  *folder.Folder
	prefix  string
	secret  uint64
	width   int // with the checksum
	perFile uint64

	mu      sync.Mutex
	start   uint64 // the slot at which buffer starts
	buffer  codec.Writer
	flushes uint64
	dirty   []uint64 // the parts written since the last sync
	// overlay takes the place of the disk in a read-only folder.
	overlay map[uint64][]byte
}

func (l layout) newTable(valueSize int, kind string, numbers ...uint64) *table {
	t := &table{folder: l.folder, prefix: folder.Name(kind, numbers...), width: valueSize + SumSize, perFile: l.perFile}
	t.secret = l.marker ^ uint64(folder.Checksum(0, []byte(t.prefix)))<<32
	if l.folder.ReadOnly() {
		t.overlay = map[uint64][]byte{}
	}
	return t
}

func (t *table) place(slot uint64) (name string, offset int64) {
	return folder.Name(t.prefix, slot/t.perFile), int64(slot%t.perFile) * int64(t.width)
}

func (t *table) sum(slot uint64, value []byte) uint32 {
	return folder.Checksum(folder.PlaceSeed(t.secret, slot), value)
}

// bufferEnd returns the slot after the last one in the buffer.
func (t *table) bufferEnd() uint64 { return t.start + uint64(len(t.buffer)/t.width) }

func (t *table) isBuffered(slot uint64) bool { return t.start <= slot && slot < t.bufferEnd() }

func (t *table) put(slot uint64, value []byte) error {
	if t.overlay != nil {
		t.overlay[slot] = bytes.Clone(value)
		return nil
	}
	if len(t.buffer) >= tableBuffer || slot != t.bufferEnd() {
		if err := t.flush(); err != nil {
			return err
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	n := len(t.buffer)
	if n == 0 {
		t.start = slot
	}
	t.buffer.Fixed(value)
	// Summing the copy lets the caller's value stay on its stack.
	t.buffer.Uint32(t.sum(slot, t.buffer[n:]))
	return nil
}

// flush writes the buffer, without a sync.
func (t *table) flush() error {
	for slot, rest := t.start, t.buffer; len(rest) > 0; {
		slots := min(uint64(len(rest)/t.width), t.perFile-slot%t.perFile)
		name, offset := t.place(slot)
		if err := t.folder.Write(name, rest[:int(slots)*t.width], offset); err != nil {
			return err
		}
		t.mu.Lock()
		if part := slot / t.perFile; !slices.Contains(t.dirty, part) {
			t.dirty = append(t.dirty, part)
		}
		t.mu.Unlock()
		slot, rest = slot+slots, rest[int(slots)*t.width:]
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.buffer = t.buffer[:0]
	t.flushes++
	return nil
}

// sync makes durable what was flushed, except for the names of new files.
func (t *table) sync() error {
	t.mu.Lock()
	dirty := t.dirty
	t.dirty = nil
	t.mu.Unlock()
	for _, part := range dirty {
		if err := t.folder.SyncIfPresent(folder.Name(t.prefix, part)); err != nil {
			return err
		}
	}
	return nil
}

// get returns a slot's value, or a *DamageError with Derived set.
func (t *table) get(slot uint64) ([]byte, error) {
	if value, ok := t.overlay[slot]; ok {
		return value, nil
	}
	b := make([]byte, t.width)
	value, sum := b[:t.width-SumSize], b[t.width-SumSize:]
	for {
		t.mu.Lock()
		flushes, buffered := t.flushes, t.isBuffered(slot)
		if buffered {
			copy(b, t.buffer[int(slot-t.start)*t.width:])
		}
		t.mu.Unlock()
		if buffered {
			return value, nil
		}

		name, offset := t.place(slot)
		err := t.folder.Read(name, b, offset)
		if err == nil && t.sum(slot, value) == codec.NewReader(sum).Uint32() {
			return value, nil
		}
		if err == nil {
			err = &diskerr.DamageError{File: name, Offset: offset, Reason: "an index slot does not match its checksum"}
		}
		if d := diskerr.AsDamage(err); d != nil {
			d.Derived = true
		}
		// If the writer was replacing the slot meanwhile, the read may have seen half
		// of each value. That is not damage, so read again.
		t.mu.Lock()
		raced := flushes != t.flushes || t.isBuffered(slot)
		t.mu.Unlock()
		if !raced {
			return nil, err
		}
	}
}

package store

import (
	"bytes"
	"slices"
	"sync"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

// tableBuffer is how much a table gathers before it writes.
const tableBuffer = 32 << 10

// table is an array on disk, of checksummed slots of one width, split over
// files so that its start can be dropped. It does not know its length: slots
// beyond what its owner counts may hold anything, and are simply written over.
//
// Only the writer calls put and flush.
type table struct {
	files   *files
	prefix  string
	secret  uint64
	width   int // with the checksum
	perFile uint64

	mu      sync.Mutex
	start   uint64 // the slot at which buffer starts
	buffer  []byte
	flushes uint64
	dirty   []uint64 // the parts written since the last sync
	// overlay takes the place of the disk for Check, which must not write.
	overlay map[uint64][]byte
}

func (s *Store) newTable(valueSize int, kind string, numbers ...uint64) *table {
	t := &table{files: &s.files, prefix: fileName(kind, numbers...), width: valueSize + 4, perFile: s.indexSlots}
	t.secret = s.marker ^ uint64(checksum(0, []byte(t.prefix)))<<32
	if s.readOnly {
		t.overlay = map[uint64][]byte{}
	}
	return t
}

func (t *table) place(slot uint64) (name string, offset int64) {
	return fileName(t.prefix, slot/t.perFile), int64(slot%t.perFile) * int64(t.width)
}

func (t *table) put(slot uint64, value []byte) error {
	if t.overlay != nil {
		t.overlay[slot] = bytes.Clone(value)
		return nil
	}
	if len(t.buffer) >= tableBuffer || slot != t.start+uint64(len(t.buffer)/t.width) {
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
	t.buffer = append(t.buffer, value...)
	t.buffer = be.AppendUint32(t.buffer, checksum(placeSeed(t.secret, slot), t.buffer[n:]))
	return nil
}

func (t *table) flush() error {
	for slot, rest := t.start, t.buffer; len(rest) > 0; {
		slots := min(uint64(len(rest)/t.width), t.perFile-slot%t.perFile)
		name, offset := t.place(slot)
		if err := t.files.write(name, rest[:int(slots)*t.width], offset); err != nil {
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
		if err := unlessMissing(t.files.sync(fileName(t.prefix, part))); err != nil {
			return err
		}
	}
	return nil
}

// get returns a slot's value, or a *DamageError marked Derived.
func (t *table) get(slot uint64) ([]byte, error) {
	if value, ok := t.overlay[slot]; ok {
		return value, nil
	}
	b := make([]byte, t.width)
	value := b[:t.width-4]
	for {
		t.mu.Lock()
		flushes := t.flushes
		buffered := slot >= t.start && slot-t.start < uint64(len(t.buffer)/t.width)
		if buffered {
			copy(b, t.buffer[int(slot-t.start)*t.width:])
		}
		t.mu.Unlock()
		if buffered {
			return value, nil
		}

		name, offset := t.place(slot)
		err := t.files.read(name, b, offset)
		if err == nil && checksum(placeSeed(t.secret, slot), value) == be.Uint32(b[len(value):]) {
			return value, nil
		}
		if err == nil {
			err = &DamageError{File: name, Offset: offset, Reason: "an index slot does not match its checksum"}
		}
		if d := diskerr.AsDamage(err); d != nil {
			d.Derived = true
		}
		// A slot that was being written over may have been read half old.
		t.mu.Lock()
		settled := flushes == t.flushes && (slot < t.start || slot-t.start >= uint64(len(t.buffer)/t.width))
		t.mu.Unlock()
		if settled {
			return nil, err
		}
	}
}

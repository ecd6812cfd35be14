package store

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
)

// snapshotBuffer is how much a SnapshotWriter gathers before it writes.
const snapshotBuffer = 128 << 10

var errSnapshotOrder = errors.New("a snapshot takes Write, then Finish, then Commit")

// SnapshotWriter takes a snapshot's body. Use it from one goroutine at a time,
// and end it with Commit or Abort.
type SnapshotWriter struct {
	store     *Store
	name      string // empty once ended
	buffer    []byte
	written   int64
	hash      hash.Hash
	hashed    int // bytes of the current chunk
	chunks    [][32]byte
	inventory *inventory // set by Finish
}

// CreateSnapshot starts a snapshot.
func (s *Store) CreateSnapshot() (*SnapshotWriter, error) {
	if err := s.Err(); err != nil {
		return nil, err
	}
	return &SnapshotWriter{store: s, name: s.folder.TempName(), hash: sha256.New()}, nil
}

// Write adds to the body.
func (w *SnapshotWriter) Write(p []byte) (int, error) {
	if w.name == "" || w.inventory != nil {
		return 0, errSnapshotOrder
	}
	for rest := p; len(rest) > 0; {
		n := min(len(rest), snapshotBuffer-len(w.buffer))
		w.buffer, rest = append(w.buffer, rest[:n]...), rest[n:]
		if len(w.buffer) == snapshotBuffer {
			if err := w.flush(); err != nil {
				return 0, err
			}
		}
	}
	return len(p), nil
}

func (w *SnapshotWriter) flush() error {
	s := w.store
	if err := s.Err(); err != nil {
		return err
	}
	if err := s.folder.Write(w.name, w.buffer, w.written); err != nil {
		return s.folder.Fail(err)
	}
	for rest := w.buffer; len(rest) > 0; {
		n := min(len(rest), s.chunkSize-w.hashed)
		w.hash.Write(rest[:n])
		w.hashed, rest = w.hashed+n, rest[n:]
		if w.hashed == s.chunkSize {
			w.endChunk()
		}
	}
	w.written += int64(len(w.buffer))
	w.buffer = w.buffer[:0]
	return nil
}

func (w *SnapshotWriter) endChunk() {
	w.chunks, w.hashed = append(w.chunks, [32]byte(w.hash.Sum(nil))), 0
	w.hash.Reset()
}

// Finish ends the body and notes the state of the store, without any sync. The
// log must have exactly info.Size entries, and every stream must reach the cut.
func (w *SnapshotWriter) Finish(info SnapshotInfo) (Manifest, error) {
	s := w.store
	if w.name == "" || w.inventory != nil {
		return Manifest{}, errSnapshotOrder
	}
	if info.Size != s.Size() {
		return Manifest{}, fmt.Errorf("a snapshot of %d entries does not fit a log of %d", info.Size, s.Size())
	}
	for stream, position := range info.Cut {
		if position > s.LastPosition(stream) {
			return Manifest{}, fmt.Errorf("the cut of snapshot %d covers frames that are %w", info.Instance, ErrNotHeld)
		}
	}
	if err := w.flush(); err != nil {
		return Manifest{}, err
	}
	if w.hashed > 0 {
		w.endChunk()
	}
	m := Manifest{SnapshotInfo: info, Length: uint64(w.written), ChunkSize: s.chunkSize, Chunks: w.chunks}
	own, err := ParseManifest(m.Bytes()) // a copy, and proof that Open will read it
	if err != nil {
		return Manifest{}, err
	}
	inv, err := takeInventory(s.log, s.indexes, &own, false)
	if err != nil {
		return Manifest{}, s.folder.Fail(err)
	}
	w.inventory, w.buffer = inv, nil
	return m, nil
}

// Commit syncs the snapshot with all that it relies on, and makes it the one
// that Open names. It is slow, so call it beside the writer. It drops the
// snapshot if one of the same or a later instance has been committed.
func (w *SnapshotWriter) Commit() error {
	if w.name == "" || w.inventory == nil {
		return errSnapshotOrder
	}
	s, temp, ref := w.store, w.name, w.inventory.ref()
	w.name = ""
	s.catalog.changing.Lock()
	defer s.catalog.changing.Unlock()
	if err := s.Err(); err != nil {
		return err
	}
	if latest, ok := s.catalog.latest(); ok && latest.instance >= ref.instance {
		return s.folder.Fail(s.folder.Remove(temp))
	}
	err := inOrder(
		func() error { return s.folder.Sync(temp) },
		func() error { return s.folder.Rename(temp, bodyFile(ref.instance)) },
		s.syncAll,
		func() error { return s.catalog.writeInventory(w.inventory) },
	)
	if err != nil {
		return s.folder.Fail(err)
	}
	s.catalog.add(ref)
	return nil
}

// Abort drops a snapshot. It does nothing after Commit.
func (w *SnapshotWriter) Abort() {
	if s := w.store; w.name != "" && s.Err() == nil {
		_ = s.folder.Fail(s.folder.Remove(w.name)) // the next write reports it
	}
	w.name = ""
}

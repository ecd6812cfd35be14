package store

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"slices"
)

// snapshotBuffer is how much a SnapshotWriter gathers before it writes.
const snapshotBuffer = 128 << 10

var errSnapshotOrder = errors.New("a snapshot takes Write, then Finish, then Commit")

// SnapshotWriter takes a snapshot's body. Use it from one goroutine at a time,
// and end it with Commit or Abort.
type SnapshotWriter struct {
	store   *Store
	name    string // empty once ended
	buffer  []byte
	written int64
	hash    hash.Hash
	hashed  int // bytes of the current chunk
	chunks  [][32]byte
	point   *point // set by Finish
}

// CreateSnapshot starts a snapshot.
func (s *Store) CreateSnapshot() (*SnapshotWriter, error) {
	if err := s.Err(); err != nil {
		return nil, err
	}
	return &SnapshotWriter{store: s, name: s.tempName(), hash: sha256.New()}, nil
}

// Write adds to the body.
func (w *SnapshotWriter) Write(p []byte) (int, error) {
	if w.name == "" || w.point != nil {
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
	if err := s.files.write(w.name, w.buffer, w.written); err != nil {
		return s.fail(err)
	}
	for rest := w.buffer; len(rest) > 0; {
		n := min(len(rest), s.options.ChunkSize-w.hashed)
		w.hash.Write(rest[:n])
		if w.hashed, rest = w.hashed+n, rest[n:]; w.hashed == s.options.ChunkSize {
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
	if w.name == "" || w.point != nil {
		return Manifest{}, errSnapshotOrder
	}
	if info.Size != s.size {
		return Manifest{}, fmt.Errorf("a snapshot of %d entries does not fit a log of %d", info.Size, s.size)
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
	m := Manifest{SnapshotInfo: info, Length: uint64(w.written), ChunkSize: s.options.ChunkSize, Chunks: w.chunks}
	own, err := ParseManifest(m.Bytes()) // a copy, and proof that Open will read it
	if err != nil {
		return Manifest{}, err
	}
	p, err := s.capture(&own, false)
	if err != nil {
		return Manifest{}, s.fail(err)
	}
	w.point, w.buffer = p, nil
	return m, nil
}

// Commit syncs the snapshot with all that it relies on, and makes it the
// recovery point. It is slow, so call it beside the writer. It drops the
// snapshot if one of the same or a later instance has been committed.
func (w *SnapshotWriter) Commit() error {
	if w.name == "" || w.point == nil {
		return errSnapshotOrder
	}
	s, temp, ref := w.store, w.name, w.point.ref()
	w.name = ""
	s.committing.Lock()
	defer s.committing.Unlock()
	if err := s.Err(); err != nil {
		return err
	}
	if latest, ok := s.latestPoint(); ok && latest.instance >= ref.instance {
		return s.fail(s.files.remove(temp))
	}
	err := inOrder(
		func() error { return s.files.sync(temp) },
		func() error { return s.files.rename(temp, fileName(bodyFile, ref.instance)) },
		s.syncAll,
		func() error { return s.writeTwin(ref.file(), s.encodePoint(w.point)) },
	)
	if err != nil {
		return s.fail(err)
	}
	ref.hasBody = true
	s.mu.Lock()
	defer s.mu.Unlock()
	s.points = append(s.points, ref)
	s.commits++
	return nil
}

// Abort drops a snapshot. It does nothing after Commit.
func (w *SnapshotWriter) Abort() {
	if s := w.store; w.name != "" && s.Err() == nil {
		_ = s.fail(s.files.remove(w.name)) // the next write reports it
	}
	w.name = ""
}

// syncAll makes durable all that a captured point refers to.
func (s *Store) syncAll() error {
	return inOrder(s.Sync, func() error { return s.eachTable((*table).sync) }, s.files.syncDir)
}

// inOrder runs steps until one fails.
func inOrder(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (s *Store) listPoints() []pointRef {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.points)
}

func (s *Store) setPoints(points []pointRef) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.points = points
}

func (s *Store) latestPoint() (pointRef, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.points) == 0 {
		return pointRef{}, false
	}
	return s.points[len(s.points)-1], true
}

package store

import (
	"crypto/sha256"
	"io"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

// Snapshots lists the instances of the snapshots that have a body, oldest first.
func (s *Store) Snapshots() (instances []uint64) {
	for _, ref := range s.catalog.list() {
		if ref.hasBody {
			instances = append(instances, ref.instance)
		}
	}
	return instances
}

// Manifest returns the manifest of one of Snapshots, or else ErrNotHeld.
func (s *Store) Manifest(instance uint64) (Manifest, error) {
	m, err := s.catalog.manifest(instance)
	if err != nil {
		return Manifest{}, err
	}
	return m.clone(), nil
}

// Base describes the snapshot at which the log starts. It is zero if nothing
// was ever pruned or installed.
func (s *Store) Base() SnapshotInfo {
	if m := s.meta.base().manifest; m != nil {
		return m.clone().SnapshotInfo
	}
	return SnapshotInfo{}
}

// ReadChunk returns a verified chunk of a snapshot. It fails with ErrNotHeld or
// a *DamageError.
func (s *Store) ReadChunk(instance uint64, i int) ([]byte, error) {
	m, err := s.catalog.manifest(instance)
	if err != nil {
		return nil, err
	}
	if i < 0 || i >= len(m.Chunks) {
		return nil, ErrNotHeld
	}
	b, err := readChunk(s.folder, bodyFile(instance), m, i, nil)
	return b, s.catalog.unlessDropped(instance, err)
}

// readChunk reads and verifies a chunk of the body in a file, reusing space.
func readChunk(d *folder.Folder, name string, m *Manifest, i int, space []byte) ([]byte, error) {
	offset, length := m.span(i)
	b := slices.Grow(space[:0], length)[:length]
	err := d.Read(name, b, offset)
	if err == nil && sha256.Sum256(b) != m.Chunks[i] {
		err = &DamageError{File: name, Offset: offset, Reason: "a chunk does not match its manifest"}
	}
	if damage := diskerr.AsDamage(err); damage != nil {
		damage.Derived = true
	}
	if err != nil {
		return nil, err
	}
	return b, nil
}

// ReadSnapshot returns a snapshot's body. The reader verifies each chunk before
// it gives out any of it.
func (s *Store) ReadSnapshot(instance uint64) (io.Reader, error) {
	m, err := s.catalog.manifest(instance)
	if err != nil {
		return nil, err
	}
	return &bodyReader{catalog: s.catalog, manifest: m}, nil
}

type bodyReader struct {
	catalog     *catalog
	manifest    *Manifest
	next        int
	chunk, rest []byte
}

func (r *bodyReader) Read(p []byte) (int, error) {
	if len(r.rest) == 0 {
		m := r.manifest
		if r.next == len(m.Chunks) {
			return 0, io.EOF
		}
		chunk, err := readChunk(r.catalog.folder, bodyFile(m.Instance), m, r.next, r.chunk)
		if err != nil {
			return 0, r.catalog.unlessDropped(m.Instance, err)
		}
		r.chunk, r.rest = chunk, chunk
		r.next++
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

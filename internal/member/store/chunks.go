package store

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

// Snapshots lists the instances of the snapshots that have a body, oldest first.
func (s *Store) Snapshots() (instances []uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, ref := range s.points {
		if ref.hasBody {
			instances = append(instances, ref.instance)
		}
	}
	return instances
}

func findPoint(points []pointRef, instance uint64) (pointRef, bool) {
	i, ok := slices.BinarySearchFunc(points, instance, func(r pointRef, n uint64) int { return cmp.Compare(r.instance, n) })
	if !ok {
		return pointRef{}, false
	}
	return points[i], true
}

func (s *Store) pointAt(instance uint64) (pointRef, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return findPoint(s.points, instance)
}

// unlessDropped turns the failure to read a snapshot that was dropped meanwhile
// into ErrNotHeld.
func (s *Store) unlessDropped(instance uint64, err error) error {
	if ref, _ := s.pointAt(instance); err != nil && !ref.hasBody {
		return ErrNotHeld
	}
	return err
}

func (s *Store) manifest(instance uint64) (*Manifest, error) {
	s.mu.Lock()
	m := s.recent
	ref, _ := findPoint(s.points, instance)
	s.mu.Unlock()
	if !ref.hasBody {
		return nil, ErrNotHeld
	}
	if m != nil && m.Instance == instance {
		return m, nil
	}
	p, _, err := s.readPoint(ref)
	if err != nil {
		return nil, s.unlessDropped(instance, err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.recent = p.manifest
	return p.manifest, nil
}

func (m Manifest) clone() Manifest {
	m.Cut, m.Frontier, m.Chunks = maps.Clone(m.Cut), slices.Clone(m.Frontier), slices.Clone(m.Chunks)
	return m
}

// Manifest returns the manifest of one of Snapshots, or else ErrNotHeld.
func (s *Store) Manifest(instance uint64) (Manifest, error) {
	m, err := s.manifest(instance)
	if err != nil {
		return Manifest{}, err
	}
	return m.clone(), nil
}

// Base describes the snapshot at which the log starts. It is zero if nothing
// was ever pruned or installed.
func (s *Store) Base() SnapshotInfo {
	if m := s.currentMeta().base.manifest; m != nil {
		return m.clone().SnapshotInfo
	}
	return SnapshotInfo{}
}

// readChunk reads and verifies a chunk of the body in a file, reusing space.
func (s *Store) readChunk(name string, m *Manifest, i int, space []byte) ([]byte, error) {
	offset, length := m.span(i)
	b := slices.Grow(space[:0], length)[:length]
	err := s.files.read(name, b, offset)
	if err == nil && sha256.Sum256(b) != m.Chunks[i] {
		err = &DamageError{File: name, Offset: offset, Reason: "a chunk does not match its manifest"}
	}
	if d := diskerr.AsDamage(err); d != nil {
		d.Derived = true
	}
	if err != nil {
		return nil, err
	}
	return b, nil
}

// ReadChunk returns a verified chunk of a snapshot. It fails with ErrNotHeld or
// a *DamageError.
func (s *Store) ReadChunk(instance uint64, i int) ([]byte, error) {
	m, err := s.manifest(instance)
	if err != nil {
		return nil, err
	}
	if i < 0 || i >= len(m.Chunks) {
		return nil, ErrNotHeld
	}
	b, err := s.readChunk(fileName(bodyFile, instance), m, i, nil)
	return b, s.unlessDropped(instance, err)
}

// ReadSnapshot returns a snapshot's body. The reader verifies each chunk before
// it gives out any of it.
func (s *Store) ReadSnapshot(instance uint64) (io.Reader, error) {
	m, err := s.manifest(instance)
	if err != nil {
		return nil, err
	}
	return &bodyReader{store: s, manifest: m}, nil
}

type bodyReader struct {
	store       *Store
	manifest    *Manifest
	next        int
	chunk, rest []byte
}

func (r *bodyReader) Read(p []byte) (int, error) {
	if m := r.manifest; len(r.rest) == 0 {
		if r.next == len(m.Chunks) {
			return 0, io.EOF
		}
		chunk, err := r.store.readChunk(fileName(bodyFile, m.Instance), m, r.next, r.chunk)
		if err != nil {
			return 0, r.store.unlessDropped(m.Instance, err)
		}
		r.chunk, r.rest = chunk, chunk
		r.next++
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

// SetVouchers stores an opaque blob for a snapshot, atomically and durably. It
// may come before the snapshot's Commit or Install.
func (s *Store) SetVouchers(instance uint64, blob []byte) error {
	if len(blob) == 0 || len(blob) > MaxPayloadSize || instance > maxNumber {
		return fmt.Errorf("%d bytes of vouchers for snapshot %d are out of range", len(blob), instance)
	}
	s.replacing.Lock()
	defer s.replacing.Unlock()
	if err := s.Err(); err != nil {
		return err
	}
	return s.fail(s.writeTwin(fileName(vouchersFile, instance), blob))
}

// Vouchers returns what SetVouchers stored. It fails with ErrNotHeld or a
// *DamageError. Vouchers go when their snapshot's body does.
func (s *Store) Vouchers(instance uint64) ([]byte, error) {
	blob, _, err := s.readTwin(fileName(vouchersFile, instance))
	if d := diskerr.AsDamage(err); d != nil && d.Reason == diskerr.ReasonMissing {
		return nil, ErrNotHeld
	}
	return blob, err
}

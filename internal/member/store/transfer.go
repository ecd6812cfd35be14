package store

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

var errTransferEnded = errors.New("a later transfer or snapshot has ended this transfer")

// Transfer receives a snapshot from peers. Its only state on disk is the body so
// far: which chunks it has is found by hashing them, so any of it that survives
// a crash, or that an abandoned transfer left, is used again.
type Transfer struct {
	store    *Store
	manifest Manifest
	held     []bool
}

// BeginTransfer starts or resumes receiving a snapshot whose manifest the
// caller trusts, and ends any other transfer. The snapshot must be later than
// the latest one, or be the latest, whose body it then mends.
func (s *Store) BeginTransfer(m Manifest) (*Transfer, error) {
	m, err := ParseManifest(m.Bytes())
	if err != nil {
		return nil, err
	}
	s.committing.Lock()
	defer s.committing.Unlock()
	if err := s.Err(); err != nil {
		return nil, err
	}
	latest, ok := s.latestPoint()
	if ok && m.Instance < latest.instance {
		return nil, fmt.Errorf("snapshot %d is older than this member's own, %d", m.Instance, latest.instance)
	}
	t := &Transfer{store: s, manifest: m, held: make([]bool, len(m.Chunks))}
	s.mu.Lock()
	s.transfer = t
	s.mu.Unlock()

	// Writing nothing makes the file, which an empty body needs too.
	if err := s.files.write(transferFile, nil, 0); err != nil {
		return nil, s.fail(err)
	}
	if err := s.files.shorten(transferFile, int64(m.Length)); err != nil {
		return nil, s.fail(err)
	}
	own, _ := s.manifest(latest.instance) // without one, there is less to reuse
	var space []byte
	for i, sum := range m.Chunks {
		chunk, err := s.readChunk(transferFile, &m, i, space)
		if err != nil && own != nil && i < len(own.Chunks) && own.Chunks[i] == sum {
			chunk, err = s.readChunk(fileName(bodyFile, own.Instance), own, i, space)
		}
		if err == nil {
			// Chunks found in place are written too: after a failed sync,
			// what can be read may be only in memory.
			space, err = chunk, t.put(i, chunk)
		}
		if err != nil && diskerr.AsDamage(err) == nil {
			return nil, err
		}
	}
	return t, nil
}

// Missing lists the chunks that have yet to be put, in order.
func (t *Transfer) Missing() (chunks []int) {
	for i, held := range t.held {
		if !held {
			chunks = append(chunks, i)
		}
	}
	return chunks
}

func (t *Transfer) check() error {
	s := t.store
	latest, _ := s.latestPoint()
	if s.transfer != t || latest.instance > t.manifest.Instance {
		return errTransferEnded
	}
	return s.Err()
}

// PutChunk stores a chunk, or fails with ErrBadChunk.
func (t *Transfer) PutChunk(i int, data []byte) error {
	if err := t.check(); err != nil {
		return err
	}
	if i < 0 || i >= len(t.held) {
		return ErrBadChunk
	}
	if _, length := t.manifest.span(i); len(data) != length || sha256.Sum256(data) != t.manifest.Chunks[i] {
		return ErrBadChunk
	}
	if t.held[i] {
		return nil
	}
	return t.put(i, data)
}

func (t *Transfer) put(i int, data []byte) error {
	offset, _ := t.manifest.span(i)
	err := t.store.files.write(transferFile, data, offset)
	t.held[i] = err == nil
	return t.store.fail(err)
}

// Install makes the snapshot the recovery point and the start of the log,
// atomically. Frames past its cut, drafts and the checkpoint stay. The files of
// older entries are removed or, with keepAside, renamed. If the snapshot is the
// latest one already, only its body is replaced.
//
// The store takes no more writes afterwards: close it and open it again.
func (t *Transfer) Install(keepAside bool) error {
	s := t.store
	s.committing.Lock()
	defer s.committing.Unlock()
	if err := t.check(); err != nil {
		return err
	}
	if i := slices.Index(t.held, false); i >= 0 {
		return fmt.Errorf("install snapshot %d: chunk %d is %w", t.manifest.Instance, i, ErrNotHeld)
	}
	if err := s.files.sync(transferFile); err != nil {
		return s.fail(err)
	}
	if ref, ok := s.pointAt(t.manifest.Instance); ok {
		if own, _, err := s.readPoint(ref); err == nil && own.manifest.Sum() == t.manifest.Sum() {
			return t.replaceBody()
		}
	}
	p, err := s.capture(&t.manifest, true)
	if err == nil {
		err = s.syncAll()
	}
	if err != nil {
		return s.fail(err)
	}
	p.runs, p.levels = 0, nil
	return s.updateMeta(func(m *meta) {
		m.rebase(*p)
		m.installing, m.keepAside = true, keepAside
	})
}

func (t *Transfer) replaceBody() error {
	s := t.store
	rename := func() error { return s.files.rename(transferFile, fileName(bodyFile, t.manifest.Instance)) }
	if err := inOrder(s.Sync, rename, s.files.syncDir); err != nil {
		return s.fail(err)
	}
	_ = s.fail(ErrClosed)
	return nil
}

// finishInstall clears away the log that an installed snapshot replaces. Every
// step can be repeated, since a crash may undo any of them.
func (r *recovery) finishInstall() error {
	instance := r.meta.base.manifest.Instance
	body := fileName(bodyFile, instance)
	for _, f := range r.found {
		var err error
		switch {
		case f.kind == transferFile:
			err = r.files.rename(f.name, body)
		case f.kind == pointFile, f.kind == bodyFile && f.name != body:
			err = r.files.remove(f.name)
		case f.kind == runsFile, f.kind == hashesFile, (f.kind == segmentFile || f.kind == framesFile) && r.isGarbage(f):
			if r.meta.keepAside {
				err = r.files.rename(f.name, fileName(asidePrefix, instance)+"-"+f.name)
			} else {
				err = r.files.remove(f.name)
			}
		}
		if err != nil {
			return err
		}
	}
	return inOrder(
		r.files.syncDir,
		func() error { return r.updateMeta(func(m *meta) { m.installing, m.keepAside = false, false }) },
		r.relist,
	)
}

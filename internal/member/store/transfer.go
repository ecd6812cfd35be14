package store

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
)

var errTransferEnded = errors.New("a later transfer or snapshot has ended this transfer")

// Transfer receives a snapshot from peers. Its only state on disk is the body so
// far: which chunks it has is found by hashing them, so any of it that survives
// a crash, or that an abandoned transfer left, is used again.
type Transfer struct {
	store    *Store
	manifest Manifest
	held     []bool
	// grafts is set if the member's own snapshots do not overtake it.
	grafts bool
}

// BeginTransfer starts or resumes receiving a snapshot whose manifest the
// caller trusts, and ends any other transfer. The snapshot must be later than
// the latest one, or be the latest, whose body it then mends.
func (s *Store) BeginTransfer(m Manifest) (*Transfer, error) { return s.beginTransfer(m, false) }

func (s *Store) beginTransfer(m Manifest, grafts bool) (*Transfer, error) {
	m, err := ParseManifest(m.Bytes())
	if err != nil {
		return nil, err
	}
	s.catalog.changing.Lock()
	defer s.catalog.changing.Unlock()
	if err := s.Err(); err != nil {
		return nil, err
	}
	latest, ok := s.catalog.latest()
	if ok && m.Instance < latest.instance && !grafts {
		return nil, fmt.Errorf("snapshot %d is older than this member's own, %d", m.Instance, latest.instance)
	}
	t := &Transfer{store: s, manifest: m, held: make([]bool, len(m.Chunks)), grafts: grafts}
	s.catalog.setTransfer(t)

	// Writing nothing makes the file, which an empty body needs too.
	if err := s.folder.Write(folder.Transfer, nil, 0); err != nil {
		return nil, s.folder.Fail(err)
	}
	if err := s.folder.Shorten(folder.Transfer, int64(m.Length)); err != nil {
		return nil, s.folder.Fail(err)
	}
	own, _ := s.catalog.manifest(latest.instance) // without one, there is less to reuse
	if err := t.reuseChunks(own); err != nil {
		return nil, err
	}
	return t, nil
}

// reuseChunks takes the chunks that need not be fetched: those in the transfer's file
// already, and those that are the same in own, a snapshot of this member's or nil.
func (t *Transfer) reuseChunks(own *Manifest) error {
	d, m := t.store.folder, &t.manifest
	var space []byte
	for i, sum := range m.Chunks {
		chunk, err := readChunk(d, folder.Transfer, m, i, space)
		if err != nil && own != nil && i < len(own.Chunks) && own.Chunks[i] == sum {
			chunk, err = readChunk(d, bodyFile(own.Instance), own, i, space)
		}
		if err == nil {
			// Chunks found in place are written too: after a failed sync,
			// what can be read may be only in memory.
			space, err = chunk, t.put(i, chunk)
		}
		if err != nil && diskerr.AsDamage(err) == nil {
			return err
		}
	}
	return nil
}

// overtakenBy reports whether an own snapshot of that instance ends the transfer.
func (t *Transfer) overtakenBy(instance uint64) bool {
	return !t.grafts && t.manifest.Instance < instance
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
	if !t.store.catalog.isLive(t) {
		return errTransferEnded
	}
	return t.store.Err()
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
	err := t.store.folder.Write(folder.Transfer, data, offset)
	t.held[i] = err == nil
	return t.store.folder.Fail(err)
}

// Install makes the snapshot the one that Open names, and the start of the log,
// atomically. Frames past its cut, drafts and the checkpoint stay. The files of
// older entries are removed or, with keepAside, renamed. If the snapshot is the
// latest one already, only its body is replaced.
//
// The store takes no more writes afterwards: close it and open it again.
func (t *Transfer) Install(keepAside bool) error {
	s := t.store
	s.catalog.changing.Lock()
	defer s.catalog.changing.Unlock()
	if err := t.check(); err != nil {
		return err
	}
	if i := slices.Index(t.held, false); i >= 0 {
		return fmt.Errorf("install snapshot %d: chunk %d is %w", t.manifest.Instance, i, ErrNotHeld)
	}
	if err := s.folder.Sync(folder.Transfer); err != nil {
		return s.folder.Fail(err)
	}
	if ref, ok := s.catalog.find(t.manifest.Instance); ok {
		if own, _, err := s.catalog.readInventory(ref); err == nil && own.manifest.Sum() == t.manifest.Sum() {
			return t.replaceBody()
		}
	}
	inv, err := takeInventory(s.log, s.indexes, &t.manifest, true)
	if err == nil {
		err = s.syncAll()
	}
	if err != nil {
		return s.folder.Fail(err)
	}
	// The runs and hashes are of the old log, and start again empty.
	inv.indexes.Runs, inv.indexes.Levels = 0, nil
	return s.meta.update(func(m *meta) {
		m.rebase(*inv)
		m.installing, m.keepAside = true, keepAside
	})
}

func (t *Transfer) replaceBody() error {
	s := t.store
	rename := func() error { return s.folder.Rename(folder.Transfer, bodyFile(t.manifest.Instance)) }
	if err := inOrder(s.Sync, rename, s.folder.SyncDir); err != nil {
		return s.folder.Fail(err)
	}
	_ = s.folder.Fail(ErrClosed)
	return nil
}

// Package store keeps a member's frames, log index and snapshots in one folder.
//
// The only primary data is a write-ahead log of frames. Runs and hashes index
// the ordered log within those frames, and the caller derives them again, by
// replay, from the snapshot that Open names. Every byte read is verified: what
// is wrong comes back as a [*DamageError], never as data.
//
// The package starts no goroutine and reads no clock, so it is deterministic on
// a deterministic file system. docs/storage.md describes the formats.
package store

import (
	"errors"

	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/index"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
)

// Store is an open folder. It joins parts that each guard their own state.
//
// One goroutine, the writer, calls the Append methods, Seal, Mend, Finish,
// Close and all that concerns a Transfer. Any goroutine may call the rest, and
// the writer does not wait for their IO unless it mends, transfers or closes.
//
// After a write or sync has failed, every later one fails with the same error.
// Reads go on. The caller closes the store and opens it again.
type Store struct {
	folder    *folder.Folder
	log       *wal.Log
	indexes   *index.Set
	meta      *metaFile
	catalog   *catalog
	chunkSize int
	closed    bool // guarded by lockFiles
}

// newStore joins the parts of a store that has yet to be recovered.
func newStore(d *folder.Folder, m *meta, o Options) *Store {
	s := &Store{
		folder:    d,
		log:       wal.New(d, m.marker, o.SegmentSize),
		indexes:   index.New(d, m.marker, m.indexSlots),
		chunkSize: o.ChunkSize,
	}
	s.meta = &metaFile{folder: d, indexes: s.indexes}
	s.meta.publish(m)
	s.catalog = &catalog{folder: d, meta: s.meta, indexes: s.indexes}
	return s
}

// Err returns the error that has stopped writes, if any.
func (s *Store) Err() error { return s.folder.Err() }

// Sync makes durable every frame, draft, seal and checkpoint whose append had
// returned when it was called. The writer goes on meanwhile.
func (s *Store) Sync() error { return s.log.Sync() }

// InPlace fails with vfs.ErrDisplaced, and stops writes, if a start would not find the
// folder, its meta file or the segment that is being written. Sync checks the same, so
// this is for a writer that is idle, or wants the cause of another failure.
func (s *Store) InPlace() error { return s.folder.Fail(s.log.InPlace()) }

// syncAll makes durable all that an inventory, once taken, refers to.
func (s *Store) syncAll() error { return inOrder(s.log.Sync, s.indexes.Sync, s.folder.SyncDir) }

// Close syncs the log, unless writes have stopped, and releases the folder. It
// waits for a Sync, Commit or Prune that is under way.
func (s *Store) Close() error {
	unlock := s.lockFiles()
	defer unlock()
	if s.closed {
		return nil
	}
	s.closed = true
	if s.folder.ReadOnly() {
		return s.folder.Close()
	}
	return errors.Join(s.log.Close(), s.folder.Close())
}

// lockFiles waits for all changes to snapshots, vouchers and the meta, and holds off
// new ones. Whoever needs several of these locks takes them in this order, and
// syncs the log only afterwards.
func (s *Store) lockFiles() (unlock func()) {
	s.catalog.changing.Lock()
	s.catalog.vouching.Lock()
	s.meta.replacing.Lock()
	return func() {
		s.meta.replacing.Unlock()
		s.catalog.vouching.Unlock()
		s.catalog.changing.Unlock()
	}
}

// AppendCheckpoint records the latest cosigned note. It survives pruning.
func (s *Store) AppendCheckpoint(note []byte) error {
	if s.folder.ReadOnly() {
		return nil
	}
	return s.log.AppendCheckpoint(note)
}

// Checkpoint returns the note last appended, or nil.
func (s *Store) Checkpoint() []byte { return s.log.Checkpoint() }

// Run says which batch of which frame holds some entries of the log.
type Run = index.Run

// Size returns the number of entries in the log, pruned ones included.
func (s *Store) Size() uint64 { return s.indexes.Runs.Size() }

// AppendRun adds at least one entry at the end of the log. Runs are derived:
// Open forgets those after the snapshot that it names, and replay appends them again.
func (s *Store) AppendRun(r Run) error { return s.indexes.Runs.Append(r) }

// RunAt returns the run that holds an entry. It fails with ErrNotHeld,
// ErrPruned or a *DamageError.
func (s *Store) RunAt(index uint64) (Run, error) { return s.indexes.Runs.At(index) }

// AppendHash stores a Merkle node. A level may start at any index, and must go
// on from there in order. Hashes are derived, as runs are.
func (s *Store) AppendHash(level int, index uint64, hash [32]byte) error {
	return s.indexes.Hashes.Append(level, index, hash)
}

// RewriteHash replaces a Merkle node, after Report.HashesLost. Call SyncRewritten after the last.
func (s *Store) RewriteHash(level int, index uint64, hash [32]byte) error {
	return s.indexes.Hashes.Rewrite(level, index, hash)
}

// SyncRewritten makes the rewritten nodes durable. It is for the writer.
func (s *Store) SyncRewritten() error { return s.folder.Fail(inOrder(s.indexes.Flush, s.syncAll)) }

// Hash returns a Merkle node. It fails with ErrNotHeld, ErrPruned or a
// *DamageError.
func (s *Store) Hash(level int, index uint64) ([32]byte, error) {
	return s.indexes.Hashes.Get(level, index)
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

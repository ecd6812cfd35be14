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
	"io"
	"sync"
	"sync/atomic"

	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// Store is an open folder.
//
// One goroutine, the writer, calls the Append methods, Seal, Mend, Finish,
// Close and all that concerns a Transfer. Any goroutine may call the rest, and
// the writer does not wait for their IO unless it mends, transfers or closes.
//
// After a write or sync has failed, every later one fails with the same error.
// Reads go on. The caller closes the store and opens it again.
type Store struct {
	fs         vfs.FS
	options    Options
	readOnly   bool
	lock       io.Closer
	marker     uint64
	indexSlots uint64
	files      files
	runs       *table
	temps      atomic.Uint64
	scratch    []byte // the writer's

	// These are held during IO, and taken in this order.
	committing sync.Mutex // changes to points, bodies and the transfer
	replacing  sync.Mutex // changes to the meta and vouchers
	syncing    sync.Mutex

	// mu guards the rest, and is never held during IO. The writer reads without
	// it those fields that only the writer changes.
	mu           sync.Mutex
	failure      error
	meta         *meta
	end, durable address
	active       vfs.File
	ended        []vfs.File // segments that are full and not yet synced
	newSegment   bool       // a segment's name is not yet synced
	streams      map[int]*stream
	levels       []level
	runCount     uint64
	size         uint64
	checkpoint   []byte
	points       []pointRef // oldest first, from the base
	recent       *Manifest  // saves reading a point for each chunk served
	transfer     *Transfer
	commits      int // since Open
}

// Err returns the error that has stopped writes, if any.
func (s *Store) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failure
}

// fail stops all writes if err is not nil, and returns it.
func (s *Store) fail(err error) error {
	if err == nil {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	// A failed sync must not hide behind a full disk, which invites a retry.
	if s.failure == nil || errors.Is(err, ErrSyncFailed) {
		s.failure = err
	}
	return err
}

func (s *Store) durableEnd() address {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.durable
}

// Close syncs the log, unless writes have stopped, and releases the folder. It
// waits for a Sync, Commit or Prune that is under way.
func (s *Store) Close() error {
	s.committing.Lock()
	defer s.committing.Unlock()
	s.replacing.Lock()
	defer s.replacing.Unlock()
	if s.lock == nil {
		return nil
	}
	var err error
	if s.Err() == nil && !s.readOnly {
		if err = s.Sync(); err == nil {
			err = s.closeMark()
		}
	}
	return errors.Join(err, s.release())
}

func (s *Store) release() error {
	s.syncing.Lock()
	defer s.syncing.Unlock()
	s.mu.Lock()
	open, lock := append(s.ended, s.active), s.lock
	s.failure, s.ended, s.active, s.lock = ErrClosed, nil, nil, nil
	s.mu.Unlock()
	for _, f := range open {
		if f != nil {
			discard(f)
		}
	}
	s.files.close()
	return lock.Close()
}

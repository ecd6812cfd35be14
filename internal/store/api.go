// Package store keeps a member's frames, log index and snapshots in one folder.
package store

import (
	"errors"
	"io"
	"iter"

	"github.com/pawl-bft/pawl/internal/vfs"
)

var errSoon = errors.ErrUnsupported

// Store is an open folder. Append*, Seal, Mend, Finish and Install belong to one writer goroutine.
// Everything else (reads, Sync, Commit, Prune, DropSnapshots, SetVouchers, Scrub) may run in any.
type Store struct{}

// Frame is one frame of a stream. Positions start at 1.
type Frame struct {
	Stream      int
	Position    uint64
	Payload     []byte
	Certificate []byte
}

// Run says that payload[Offset:Offset+Length] of a frame holds Count (> 0) entries from First.
type Run struct {
	First    uint64
	Count    int
	Stream   int
	Position uint64
	Offset   int
	Length   int
}

func Open(fs vfs.FS, o Options) (*Store, Report, error) { return nil, Report{}, errSoon }

// Check reads a whole folder offline. The folder is sound if Report.Damage is empty.
func Check(fs vfs.FS) (Report, error) { return Report{}, errSoon }
func (s *Store) Close() error         { return errSoon }
func (s *Store) Sync() error          { return errSoon }

// Err returns the failure that has stopped writes, if any.
func (s *Store) Err() error { return errSoon }

// AppendFrame may leave a hole, or replace a frame (a no-op if equal). At a pruned position it does nothing.
func (s *Store) AppendFrame(f Frame) error { return errSoon }

// Mend is AppendFrame for a position up to LastPosition.
func (s *Store) Mend(f Frame) error { return errSoon }

// Frame fails with ErrNotHeld (past LastPosition), ErrPruned or *DamageError (holes too).
func (s *Store) Frame(stream int, position uint64) (Frame, error)              { return Frame{}, errSoon }
func (s *Store) Streams() []int                                                { return nil }
func (s *Store) FirstPosition(stream int) uint64                               { return 0 }
func (s *Store) LastPosition(stream int) uint64                                { return 0 }
func (s *Store) AppendDraft(stream int, position uint64, payload []byte) error { return errSoon }
func (s *Store) Seal(stream int, position uint64, certificate []byte) error    { return errSoon }

// Drafts returns the sound drafts, oldest first, and a *DamageError beside them if one is not.
func (s *Store) Drafts(stream int) ([]Frame, error) { return nil, errSoon }
func (s *Store) AppendCheckpoint(note []byte) error { return errSoon }
func (s *Store) Checkpoint() []byte                 { return nil }

// AppendRun needs r.First == Size().
func (s *Store) AppendRun(r Run) error           { return errSoon }
func (s *Store) RunAt(index uint64) (Run, error) { return Run{}, errSoon }

// Runs yields the run that holds index and those after it; nothing if index >= Size().
func (s *Store) Runs(index uint64) iter.Seq2[Run, error] { return nil }
func (s *Store) Size() uint64                            { return 0 }
func (s *Store) FirstIndex() uint64                      { return 0 }

// Base returns the snapshot point at which the log starts (zero if nothing was pruned).
func (s *Store) Base() SnapshotInfo                                      { return SnapshotInfo{} }
func (s *Store) AppendHash(level int, index uint64, hash [32]byte) error { return errSoon }
func (s *Store) Hash(level int, index uint64) ([32]byte, error)          { return [32]byte{}, errSoon }

// SnapshotWriter takes a snapshot's body.
type SnapshotWriter struct{}

func (s *Store) CreateSnapshot() (*SnapshotWriter, error) { return nil, errSoon }
func (w *SnapshotWriter) Write(p []byte) (int, error)     { return 0, errSoon }

// Finish needs info.Size == Size() and an instance above the latest snapshot's.
func (w *SnapshotWriter) Finish(info SnapshotInfo) (Manifest, error) { return Manifest{}, errSoon }

// Commit does nothing if a later snapshot was committed first.
func (w *SnapshotWriter) Commit() error { return errSoon }
func (w *SnapshotWriter) Abort()        {}

// Snapshots lists the instances of committed snapshots that still have a body, oldest first.
func (s *Store) Snapshots() []uint64                        { return nil }
func (s *Store) Manifest(instance uint64) (Manifest, error) { return Manifest{}, errSoon }

// ReadSnapshot verifies each chunk before it gives out any of it.
func (s *Store) ReadSnapshot(instance uint64) (io.Reader, error)  { return nil, errSoon }
func (s *Store) ReadChunk(instance uint64, i int) ([]byte, error) { return nil, errSoon }

// SetVouchers may precede Commit or Install.
func (s *Store) SetVouchers(instance uint64, blob []byte) error { return errSoon }

// Vouchers fails with ErrNotHeld if there are none.
func (s *Store) Vouchers(instance uint64) ([]byte, error) { return nil, errSoon }

// DropSnapshots drops the bodies below an instance, never the latest.
func (s *Store) DropSnapshots(below uint64) error               { return errSoon }
func (s *Store) Prune(keepFromIndex, upToInstance uint64) error { return errSoon }

// Transfer receives a snapshot.
type Transfer struct{}

// BeginTransfer ends any earlier Transfer, and keeps the chunks on disk that match.
func (s *Store) BeginTransfer(m Manifest) (*Transfer, error) { return nil, errSoon }
func (t *Transfer) Missing() []int                           { return nil }

// PutChunk fails with ErrBadChunk on false data.
func (t *Transfer) PutChunk(i int, data []byte) error { return errSoon }

// Install makes the snapshot the start of the log. Close and Open the store afterwards.
func (t *Transfer) Install(keepAside bool) error { return errSoon }

// Scrub verifies everything once, in small steps. Each yields the bytes read and nil, a *DamageError, or a final other error.
func (s *Store) Scrub() iter.Seq2[int, error] { return nil }

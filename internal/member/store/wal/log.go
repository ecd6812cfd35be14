// Package wal is a store's write-ahead log: checksummed records in a series of
// segment files. It knows how much of itself is durable, and so can tell damage
// from a write that a crash tore.
package wal

import (
	"bytes"
	"errors"
	"fmt"
	"sync"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

const (
	// MaxSegmentSize bounds the size at which a segment is ended.
	MaxSegmentSize = 1 << 30
	// MaxJoined is the largest payload that is copied to share a write with its
	// header. Above it the copy costs more than a second system call.
	MaxJoined = 16 << 10
	// maxUnsynced bounds the ended segments that wait, open, for a Sync.
	maxUnsynced = 16
	// All but the last keptWarm bytes of the log leave the page cache, evictStep at
	// a time. The next writes then reuse those pages, which is quicker than filling
	// all the memory with data that is seldom read.
	keptWarm, evictStep = 8 << 20, 1 << 20
)

// Log is the log of one folder. One goroutine, the writer, calls the Append
// methods. Any may read, scan and sync.
type Log struct {
	folder      *folder.Folder
	marker      uint64
	segmentSize int64
	scratch     []byte // the writer's

	syncing sync.Mutex // held for the whole of a Sync

	// mu guards the rest, and is never held during IO. Only the writer changes end
	// and active, so it reads them without the lock.
	mu           sync.Mutex
	end, durable Address
	active       vfs.File   // the segment of end; nil until it exists
	ended        []vfs.File // segments that are full and not yet synced
	newSegment   bool       // a segment's name is not yet synced
	checkpoint   []byte
}

// New returns a folder's log, which takes appends once it has been recovered:
// see [Log.Recover]. The marker is the secret that starts each record.
func New(d *folder.Folder, marker uint64, segmentSize int64) *Log {
	return &Log{folder: d, marker: marker, segmentSize: segmentSize}
}

// End returns the address after the last record.
func (l *Log) End() Address {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.end
}

// Durable returns the address up to which the log is synced.
func (l *Log) Durable() Address {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.durable
}

// AppendFrame writes a frame, and returns its address.
func (l *Log) AppendFrame(stream int, position uint64, certificate, payload []byte) (Address, error) {
	return l.append(header{Label: Label{Frame, stream, position}}, certificate, payload)
}

// AppendDraft writes a payload that awaits its certificate, and returns its address.
func (l *Log) AppendDraft(stream int, position uint64, payload []byte) (Address, error) {
	return l.append(header{Label: Label{Draft, stream, position}}, nil, payload)
}

// AppendSeal writes the certificate of the draft at an address, and returns its own.
func (l *Log) AppendSeal(stream int, position uint64, draft Address, certificate []byte) (Address, error) {
	return l.append(header{Label: Label{Seal, stream, position}, draft: draft}, certificate, nil)
}

// AppendCheckpoint writes a note, which replaces the one before it.
func (l *Log) AppendCheckpoint(note []byte) error {
	if _, err := l.append(header{Label: Label{Kind: checkpoint}}, nil, note); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.checkpoint = bytes.Clone(note)
	return nil
}

// Checkpoint returns a copy of the note last appended, or nil.
func (l *Log) Checkpoint() []byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	return bytes.Clone(l.checkpoint)
}

func (l *Log) append(h header, certificate, payload []byte) (Address, error) {
	if len(certificate) > MaxCertificateSize || len(payload) > MaxPayloadSize {
		return 0, fmt.Errorf("a payload of %d bytes with a certificate of %d is too large: the limits are %d and %d",
			len(payload), len(certificate), MaxPayloadSize, MaxCertificateSize)
	}
	if err := l.folder.Err(); err != nil {
		return 0, err
	}
	if l.end.Offset() >= l.segmentSize {
		if err := l.rotate(); err != nil {
			return 0, l.folder.Fail(err)
		}
	}
	at := l.end
	return at, l.folder.Fail(l.write(h, certificate, payload))
}

// rotate ends the segment. Syncing it, and the name of the next, is left to the
// next Sync, unless too many segments are waiting for one.
func (l *Log) rotate() error {
	if l.end.Segment() == folder.MaxSegment {
		return errors.New("the log has run out of segment numbers: start this member from an empty folder")
	}
	if err := l.write(header{Label: Label{Kind: segmentEnd}}, nil, nil); err != nil {
		return err
	}
	l.mu.Lock()
	backlog := len(l.ended)
	l.mu.Unlock()
	if backlog > maxUnsynced {
		return l.Sync()
	}
	return nil
}

func (l *Log) write(h header, certificate, payload []byte) error {
	at := l.end
	if l.active == nil {
		f, err := l.folder.Create(at.File())
		if err != nil {
			return err
		}
		l.mu.Lock()
		l.active, l.newSegment = f, true
		l.mu.Unlock()
	}
	h.certificateSize, h.payloadSize = len(certificate), len(payload)
	h.bodySum = folder.Checksum(folder.Checksum(0, certificate), payload)
	h.durable = l.Durable()

	l.scratch = append(h.encode(l.scratch, l.marker, at), certificate...)
	if len(payload) <= MaxJoined {
		l.scratch, payload = append(l.scratch, payload...), nil
	}
	if err := l.extend(l.scratch, at.Offset()); err != nil {
		return err
	}
	if payload != nil {
		if err := l.extend(payload, at.Offset()+int64(len(l.scratch))); err != nil {
			return err
		}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	l.end += Address(HeaderSize + h.bodySize())
	if h.Kind == segmentEnd {
		l.end = at.nextSegment()
		l.ended, l.active = append(l.ended, l.active), nil
	}
	return nil
}

// extend writes at the end of the active segment. If that has been cut short, a write
// would restore its size and leave a hole, which no later check could see.
func (l *Log) extend(b []byte, offset int64) error {
	if err := vfs.InPlace(l.active); err != nil {
		return err
	}
	_, err := l.active.WriteAt(b, offset)
	return err
}

// Sync makes durable every record whose append had returned when it was called.
// The writer goes on meanwhile.
//
// A file that has been removed or hidden syncs as well as any, so Sync also checks
// that a start would find the segments and the meta file. It checks afterwards: if
// they were in place then, every copy made since holds the records too.
func (l *Log) Sync() error {
	l.syncing.Lock()
	defer l.syncing.Unlock()
	if err := l.folder.Err(); err != nil {
		return err
	}
	l.mu.Lock()
	if l.durable == l.end {
		l.mu.Unlock()
		return nil
	}
	before, end, ended, active, newSegment := l.durable, l.end, l.ended, l.active, l.newSegment
	l.ended, l.newSegment = nil, false
	l.mu.Unlock()

	var err error
	for _, f := range ended {
		if err == nil {
			err = syncInPlace(f)
			vfs.Evict(f, MaxSegmentSize)
		}
		folder.Discard(f)
	}
	if err == nil && active != nil {
		err = syncInPlace(active)
		evictCold(active, before, end)
	}
	if err == nil && newSegment {
		err = l.folder.SyncDir()
	}
	if err == nil {
		err = l.folder.InPlace()
	}
	if err != nil {
		return l.folder.Fail(err)
	}
	l.mu.Lock()
	l.durable = end
	l.mu.Unlock()
	return l.folder.Fail(l.writeStamp(end))
}

func syncInPlace(segment vfs.File) error {
	if err := segment.Sync(); err != nil {
		return diskerr.SyncFailed(err)
	}
	return vfs.InPlace(segment)
}

// InPlace makes the check of Sync without a sync. It is for the writer.
func (l *Log) InPlace() error {
	if err := l.folder.InPlace(); err != nil {
		return err
	}
	return vfs.InPlace(l.active)
}

// evictCold drops the start of the active segment from the page cache, if the sync
// from before to end has moved the start of the warm part into another evictStep.
func evictCold(active vfs.File, before, end Address) {
	cold, wasCold := end.Offset()-keptWarm, before.Offset()-keptWarm
	if cold > 0 && (end.Segment() != before.Segment() || cold/evictStep != wasCold/evictStep) {
		vfs.Evict(active, cold)
	}
}

// Close waits for a Sync that is under way, and closes the segments. Unless writes
// have stopped, it first syncs the log and records a clean stop.
func (l *Log) Close() error {
	var err error
	if l.folder.Err() == nil {
		err = l.Sync()
		if err == nil {
			err = l.closeStamp()
		}
	}
	l.syncing.Lock()
	defer l.syncing.Unlock()
	l.folder.EndWrites()
	l.mu.Lock()
	open := append(l.ended, l.active)
	l.ended, l.active = nil, nil
	l.mu.Unlock()
	for _, f := range open {
		if f != nil {
			folder.Discard(f)
		}
	}
	return err
}

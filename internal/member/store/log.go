package store

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

const (
	// maxJoined is the largest payload that is copied to share a write with its
	// header. Above it the copy costs more than a second system call.
	maxJoined = 16 << 10
	// maxUnsynced bounds the ended segments that wait, open, for a Sync.
	maxUnsynced = 16
	// All but the last keptWarm bytes of the log leave the page cache, evictStep at
	// a time. The next writes then reuse those pages, which is quicker than filling
	// all the memory with data that is seldom read.
	keptWarm, evictStep = 8 << 20, 1 << 20
)

// append writes a record at the end of the log, and returns its address.
func (s *Store) append(h header, certificate, payload []byte) (address, error) {
	if len(certificate) > MaxCertificateSize || len(payload) > MaxPayloadSize {
		return 0, fmt.Errorf("a payload of %d bytes with a certificate of %d is too large: the limits are %d and %d",
			len(payload), len(certificate), MaxPayloadSize, MaxCertificateSize)
	}
	if err := s.Err(); err != nil {
		return 0, err
	}
	if s.end.offset() >= s.options.SegmentSize {
		if err := s.rotate(); err != nil {
			return 0, s.fail(err)
		}
	}
	at := s.end
	return at, s.fail(s.write(h, certificate, payload))
}

// rotate ends the segment. Syncing it, and the name of the next, is left to Sync.
func (s *Store) rotate() error {
	if s.end.segment() == maxSegment {
		return errors.New("the log has run out of segment numbers: start this member from an empty folder")
	}
	if err := s.write(header{kind: kindEnd}, nil, nil); err != nil {
		return err
	}
	s.mu.Lock()
	backlog := len(s.ended)
	s.mu.Unlock()
	if backlog > maxUnsynced {
		return s.Sync()
	}
	return nil
}

func (s *Store) write(h header, certificate, payload []byte) error {
	at := s.end
	if s.active == nil {
		f, err := s.fs.Create(at.file())
		if err != nil {
			return err
		}
		s.mu.Lock()
		s.active, s.newSegment = f, true
		s.mu.Unlock()
	}
	h.certificate, h.payload = len(certificate), len(payload)
	h.bodySum = checksum(checksum(0, certificate), payload)
	s.mu.Lock()
	h.durable = s.durable
	s.mu.Unlock()

	s.scratch = append(h.append(s.scratch[:0], s.marker, at), certificate...)
	if len(payload) <= maxJoined {
		s.scratch, payload = append(s.scratch, payload...), nil
	}
	if _, err := s.active.WriteAt(s.scratch, at.offset()); err != nil {
		return err
	}
	if payload != nil {
		if _, err := s.active.WriteAt(payload, at.offset()+int64(len(s.scratch))); err != nil {
			return err
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.end += address(h.size())
	if h.kind == kindEnd {
		s.end = segmentStart(at.segment() + 1)
		s.ended, s.active = append(s.ended, s.active), nil
	}
	return nil
}

// Sync makes durable every frame, draft, seal and checkpoint whose append had
// returned when it was called. The writer goes on meanwhile.
func (s *Store) Sync() error {
	s.syncing.Lock()
	defer s.syncing.Unlock()
	s.mu.Lock()
	if s.failure != nil || s.durable == s.end {
		defer s.mu.Unlock()
		return s.failure
	}
	before, end, ended, active, newSegment := s.durable, s.end, s.ended, s.active, s.newSegment
	s.ended, s.newSegment = nil, false
	s.mu.Unlock()

	var err error
	for _, f := range ended {
		if err == nil {
			err = f.Sync()
			vfs.Evict(f, maxSegmentSize)
		}
		discard(f)
	}
	if err == nil && active != nil {
		err = active.Sync()
		if cold := end.offset() - keptWarm; cold > 0 && (end.segment() != before.segment() || cold/evictStep != (before.offset()-keptWarm)/evictStep) {
			vfs.Evict(active, cold)
		}
	}
	if err == nil && newSegment {
		err = s.fs.SyncDir()
	}
	if err != nil {
		return s.fail(diskerr.SyncFailed(err))
	}
	s.mu.Lock()
	s.durable = end
	s.mu.Unlock()
	return s.fail(s.writeMark(end))
}

// AppendCheckpoint records the latest cosigned note. It survives pruning.
func (s *Store) AppendCheckpoint(note []byte) error {
	if _, err := s.append(header{kind: kindCheckpoint}, nil, note); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.checkpoint = bytes.Clone(note)
	return nil
}

// Checkpoint returns the note last appended, or nil.
func (s *Store) Checkpoint() []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	return bytes.Clone(s.checkpoint)
}

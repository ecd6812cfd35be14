package store

import (
	"bytes"
	"fmt"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/index"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
)

// Frame is one frame of a stream. Streams and positions start at 1.
type Frame struct {
	Stream      int
	Position    uint64
	Payload     []byte
	Certificate []byte
}

// Streams lists, in order, the streams that the store has heard of.
func (s *Store) Streams() []int { return s.indexes.Streams.Numbers() }

// FirstPosition returns the first position of a stream that is not pruned.
func (s *Store) FirstPosition(stream int) uint64 { return s.indexes.Streams.Get(stream).Pruned + 1 }

// LastPosition returns a stream's highest position, held or pruned, or 0.
func (s *Store) LastPosition(stream int) uint64 { return s.indexes.Streams.Get(stream).Last }

// streamToAppend returns a stream, if a frame or draft may be stored at a position of it.
func (s *Store) streamToAppend(stream int, position uint64) (index.Stream, error) {
	st := s.indexes.Streams.Get(stream)
	if stream < 1 || stream > folder.MaxStream || position < 1 || position > min(st.Last+index.MaxHole, folder.MaxNumber) {
		return st, fmt.Errorf("frame %d of stream %d is out of range", position, stream)
	}
	return st, s.Err()
}

// AppendFrame stores a frame. It may leave a hole before it, fill one, or
// replace a frame. It does nothing at a pruned position, or if the same frame
// is held already.
func (s *Store) AppendFrame(f Frame) error {
	st, err := s.streamToAppend(f.Stream, f.Position)
	if err != nil || f.Position <= st.Pruned {
		return err
	}
	replacesSound := false
	if f.Position <= st.Last {
		old, err := readFrame(s.log, st, f.Stream, f.Position)
		if err == nil && bytes.Equal(old.Payload, f.Payload) && bytes.Equal(old.Certificate, f.Certificate) {
			return nil
		}
		replacesSound = err == nil
		if d := diskerr.AsDamage(err); d != nil {
			err = s.meta.writeOffAround(s.log, d)
		}
		if err != nil {
			return err
		}
	}
	at, err := s.log.AppendFrame(f.Stream, f.Position, f.Certificate, f.Payload)
	if err == nil && replacesSound {
		// The index could reach the disk before the new record. After a crash it would
		// then point at nothing, where it had pointed at a sound frame.
		err = s.log.Sync()
	}
	if err != nil {
		return err
	}
	return s.folder.Fail(s.indexes.Streams.AddFrame(f.Stream, f.Position, index.Location{Record: at}))
}

// Mend replaces a damaged or missing frame with a copy that the caller has
// verified. Like any append, it is durable after Sync.
func (s *Store) Mend(f Frame) error {
	if f.Position > s.LastPosition(f.Stream) {
		return fmt.Errorf("mend frame %d of stream %d: %w", f.Position, f.Stream, ErrNotHeld)
	}
	return s.AppendFrame(f)
}

// Frame reads a frame into memory that the caller may keep. It fails with
// ErrNotHeld past LastPosition, with ErrPruned before FirstPosition, and with a
// *DamageError for a frame between them that is damaged or missing.
func (s *Store) Frame(stream int, position uint64) (Frame, error) {
	st := s.indexes.Streams.Get(stream)
	if position == 0 || position > st.Last {
		return Frame{}, ErrNotHeld
	}
	if position <= st.Pruned {
		return Frame{}, ErrPruned
	}
	f, err := readFrame(s.log, st, stream, position)
	if err != nil && position < s.FirstPosition(stream) {
		return Frame{}, ErrPruned // while it was being read
	}
	return f, err
}

// Excerpt reads part of a frame's payload, and checks no checksum of it. The
// caller must verify the bytes, and ask Frame what is wrong if they or this fail.
func (s *Store) Excerpt(stream int, position uint64, offset, length int) ([]byte, error) {
	st := s.indexes.Streams.Get(stream)
	if position <= st.Pruned || position > st.Last {
		return nil, ErrNotHeld
	}
	l, err := st.Locate(position)
	if err != nil {
		return nil, err
	}
	at, kind := l.Record, wal.Frame
	if l.Draft != 0 {
		at, kind = l.Draft, wal.Draft
	}
	return s.log.Excerpt(at, wal.Label{Kind: kind, Stream: stream, Position: position}, offset, length)
}

// readFrame reads a frame from its one record, or from its draft and its seal.
func readFrame(log *wal.Log, st index.Stream, stream int, position uint64) (Frame, error) {
	l, err := st.Locate(position)
	if err == nil && l.Record == 0 {
		err = st.Hole(position)
	}
	if err != nil {
		if d := diskerr.AsDamage(err); d != nil {
			d.Stream, d.Position, d.Count = stream, position, 1
		}
		return Frame{}, err
	}
	label := func(kind wal.Kind) wal.Label { return wal.Label{Kind: kind, Stream: stream, Position: position} }
	f := Frame{Stream: stream, Position: position}
	if l.Draft == 0 {
		f.Certificate, f.Payload, err = log.Read(l.Record, label(wal.Frame))
	} else {
		_, f.Payload, err = log.Read(l.Draft, label(wal.Draft))
		if err == nil {
			f.Certificate, _, err = log.Read(l.Record, label(wal.Seal))
		}
	}
	if err != nil {
		return Frame{}, err
	}
	return f, nil
}

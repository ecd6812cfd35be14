package store

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

// maxHole bounds how far past a stream's last frame another may be appended,
// since each position in between costs an index slot.
const maxHole = 1 << 20

// Frame is one frame of a stream. Streams and positions start at 1.
type Frame struct {
	Stream      int
	Position    uint64
	Payload     []byte
	Certificate []byte
}

// stream holds the positions in (pruned, last].
type stream struct {
	pruned, last uint64
	// wasCut is set once a snapshot's cut has listed the stream.
	wasCut bool
	drafts []draft
	index  *table
}

// location is a slot of a stream's index. The zero location is a hole.
type location struct {
	record address
	draft  address // if the record is a seal
}

const locationSize = 16

func (st *stream) locate(position uint64) (location, error) {
	b, err := st.index.get(position - 1)
	if err != nil {
		return location{}, err
	}
	return location{address(be.Uint64(b)), address(be.Uint64(b[8:]))}, nil
}

func (st *stream) setLocation(position uint64, l location) error {
	var b [locationSize]byte
	return st.index.put(position-1, appendNumbers(b[:0], uint64(l.record), uint64(l.draft)))
}

// stream returns a stream's state, making it if need be. It is for the writer.
func (s *Store) stream(number int) *stream {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.streams[number] == nil {
		s.streams[number] = &stream{index: s.newTable(locationSize, framesFile, uint64(number))}
	}
	return s.streams[number]
}

// peekStream returns a copy of a stream's state, which is zero if there is none.
func (s *Store) peekStream(number int) stream {
	s.mu.Lock()
	defer s.mu.Unlock()
	if st := s.streams[number]; st != nil {
		return *st
	}
	return stream{}
}

// Streams lists, in order, the streams that the store has heard of.
func (s *Store) Streams() []int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Keys(s.streams))
}

// FirstPosition returns the first position of a stream that is not pruned.
func (s *Store) FirstPosition(stream int) uint64 { return s.peekStream(stream).pruned + 1 }

// LastPosition returns a stream's highest position, held or pruned, or 0.
func (s *Store) LastPosition(stream int) uint64 { return s.peekStream(stream).last }

func (s *Store) checkPosition(stream int, position uint64) error {
	if stream < 1 || stream > maxStream || position < 1 || position > min(s.LastPosition(stream)+maxHole, maxNumber) {
		return fmt.Errorf("frame %d of stream %d is out of range", position, stream)
	}
	return s.Err()
}

// AppendFrame stores a frame. It may leave a hole before it, fill one, or
// replace a frame. It does nothing at a pruned position, or if the same frame
// is held already.
func (s *Store) AppendFrame(f Frame) error {
	if err := s.checkPosition(f.Stream, f.Position); err != nil {
		return err
	}
	st, replacing := s.peekStream(f.Stream), false
	if f.Position <= st.pruned {
		return nil
	}
	if f.Position <= st.last {
		old, err := s.readFrame(&st, f.Stream, f.Position)
		if d := diskerr.AsDamage(err); d != nil {
			err = s.writeOffAround(d)
		} else if replacing = err == nil; replacing && bytes.Equal(old.Payload, f.Payload) && bytes.Equal(old.Certificate, f.Certificate) {
			return nil
		}
		if err != nil {
			return err
		}
	}
	at, err := s.append(header{kind: kindFrame, stream: f.Stream, position: f.Position}, f.Certificate, f.Payload)
	if err == nil && replacing {
		// The index must not give up a sound copy for one that a crash can take.
		err = s.Sync()
	}
	if err != nil {
		return err
	}
	return s.fail(s.indexFrame(f.Stream, f.Position, location{record: at}))
}

// Mend replaces a damaged or missing frame with a copy that the caller has
// verified. Like any append, it is durable after Sync.
func (s *Store) Mend(f Frame) error {
	if f.Position > s.LastPosition(f.Stream) {
		return fmt.Errorf("mend frame %d of stream %d: %w", f.Position, f.Stream, ErrNotHeld)
	}
	return s.AppendFrame(f)
}

// indexFrame makes a frame in the log visible.
func (s *Store) indexFrame(number int, position uint64, l location) error {
	st := s.stream(number)
	for hole := st.last + 1; hole < position && position-hole <= maxHole; hole++ {
		if err := st.setLocation(hole, location{}); err != nil {
			return err
		}
	}
	if err := st.setLocation(position, l); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	st.last = max(st.last, position)
	st.drafts = draftsAfter(st.drafts, st.last)
	return nil
}

// Frame reads a frame into memory that the caller may keep. It fails with
// ErrNotHeld past LastPosition, with ErrPruned before FirstPosition, and with a
// *DamageError for a frame between them that is damaged or missing.
func (s *Store) Frame(stream int, position uint64) (Frame, error) {
	st := s.peekStream(stream)
	if position == 0 || position > st.last {
		return Frame{}, ErrNotHeld
	}
	if position <= st.pruned {
		return Frame{}, ErrPruned
	}
	f, err := s.readFrame(&st, stream, position)
	if err != nil && position < s.FirstPosition(stream) {
		return Frame{}, ErrPruned
	}
	return f, err
}

// Excerpt reads part of a frame's payload, and checks no checksum of it. The
// caller must verify the bytes, and ask Frame what is wrong if they or this fail.
func (s *Store) Excerpt(stream int, position uint64, offset, length int) ([]byte, error) {
	st := s.peekStream(stream)
	if position <= st.pruned || position > st.last {
		return nil, ErrNotHeld
	}
	l, err := st.locate(position)
	if err != nil {
		return nil, err
	}
	at, kind := l.record, kindFrame
	if l.draft != 0 {
		at, kind = l.draft, kindDraft
	}
	h, err := s.readHeader(at, kind, stream, position)
	if err != nil {
		return nil, err
	}
	if offset < 0 || length < 0 || offset+length > h.payload {
		return nil, ErrNotHeld
	}
	part := make([]byte, length)
	return part, s.files.read(at.file(), part, at.offset()+int64(headerSize+h.certificate+offset))
}

func (s *Store) readFrame(st *stream, number int, position uint64) (Frame, error) {
	l, err := st.locate(position)
	if err == nil && l.record == 0 {
		name, offset := st.index.place(position - 1)
		err = &DamageError{File: name, Offset: offset, Reason: "the log has no record of a frame"}
	}
	f := Frame{Stream: number, Position: position}
	switch {
	case err != nil:
		if d := diskerr.AsDamage(err); d != nil {
			d.Stream, d.Position, d.Count = number, position, 1
		}
	case l.draft == 0:
		f.Certificate, f.Payload, err = s.readRecord(l.record, kindFrame, number, position)
	default:
		if _, f.Payload, err = s.readRecord(l.draft, kindDraft, number, position); err == nil {
			f.Certificate, _, err = s.readRecord(l.record, kindSeal, number, position)
		}
	}
	if err != nil {
		return Frame{}, err
	}
	return f, nil
}

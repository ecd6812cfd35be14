package store

import (
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/index"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
)

// AppendDraft stores a payload before it is signed, at a position past the
// stream's last frame.
func (s *Store) AppendDraft(stream int, position uint64, payload []byte) error {
	st, err := s.streamToAppend(stream, position)
	if err != nil {
		return err
	}
	if position <= st.Last {
		return fmt.Errorf("draft %d of stream %d is not past its last frame, %d", position, stream, st.Last)
	}
	at, err := s.log.AppendDraft(stream, position, payload)
	if err == nil {
		s.indexes.Streams.AddDraft(stream, index.Draft{Position: position, At: at})
	}
	return err
}

// Seal makes a frame of the newest draft at a position, without writing the
// payload again. It fails with ErrNotHeld if there is no such draft.
func (s *Store) Seal(stream int, position uint64, certificate []byte) error {
	for _, d := range slices.Backward(s.indexes.Streams.Get(stream).Drafts) {
		if d.Position != position {
			continue
		}
		at, err := s.log.AppendSeal(stream, position, d.At, certificate)
		if err != nil {
			return err
		}
		return s.folder.Fail(s.indexes.Streams.AddFrame(stream, position, index.Location{Record: at, Draft: d.At}))
	}
	return fmt.Errorf("seal draft %d of stream %d: %w", position, stream, ErrNotHeld)
}

// Drafts returns the drafts past a stream's last frame, oldest first. If one is
// damaged, it returns a *DamageError together with those that are sound.
func (s *Store) Drafts(stream int) ([]Frame, error) {
	var frames []Frame
	var damage error
	for _, d := range s.indexes.Streams.Get(stream).Drafts {
		_, payload, err := s.log.Read(d.At, wal.Label{Kind: wal.Draft, Stream: stream, Position: d.Position})
		switch found := diskerr.AsDamage(err); {
		case err == nil:
			frames = append(frames, Frame{Stream: stream, Position: d.Position, Payload: payload})
		case found != nil:
			// Stream and Position stay 0, which tells the caller not to ask peers: none
			// of them has a draft to mend it with.
			damage = d.At.Damage(fmt.Sprintf("%s (draft %d of stream %d)", found.Reason, d.Position, stream))
		default:
			return nil, err
		}
	}
	return frames, damage
}

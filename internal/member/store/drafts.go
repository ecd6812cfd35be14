package store

import (
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

// draft is a payload that waits for its certificate.
type draft struct {
	position uint64
	at       address
}

// draftsAfter leaves its argument as it is, since readers share it.
func draftsAfter(drafts []draft, last uint64) (kept []draft) {
	for _, d := range drafts {
		if d.position > last {
			kept = append(kept, d)
		}
	}
	return kept
}

// AppendDraft stores a payload before it is signed, at a position past the
// stream's last frame.
func (s *Store) AppendDraft(stream int, position uint64, payload []byte) error {
	if err := s.checkPosition(stream, position); err != nil {
		return err
	}
	if last := s.LastPosition(stream); position <= last {
		return fmt.Errorf("draft %d of stream %d is not past its last frame, %d", position, stream, last)
	}
	at, err := s.append(header{kind: kindDraft, stream: stream, position: position}, nil, payload)
	if err == nil {
		s.indexDraft(stream, draft{position, at})
	}
	return err
}

func (s *Store) indexDraft(number int, d draft) {
	st := s.stream(number)
	s.mu.Lock()
	defer s.mu.Unlock()
	if d.position > st.last {
		st.drafts = append(st.drafts, d)
	}
}

// Seal makes a frame of the newest draft at a position, without writing the
// payload again. It fails with ErrNotHeld if there is no such draft.
func (s *Store) Seal(stream int, position uint64, certificate []byte) error {
	for _, d := range slices.Backward(s.peekStream(stream).drafts) {
		if d.position != position {
			continue
		}
		at, err := s.append(header{kind: kindSeal, stream: stream, position: position, draft: d.at}, certificate, nil)
		if err != nil {
			return err
		}
		return s.fail(s.indexFrame(stream, position, location{at, d.at}))
	}
	return fmt.Errorf("seal draft %d of stream %d: %w", position, stream, ErrNotHeld)
}

// Drafts returns the drafts past a stream's last frame, oldest first. If one is
// damaged, it returns a *DamageError together with those that are sound.
func (s *Store) Drafts(stream int) ([]Frame, error) {
	var frames []Frame
	var damage error
	for _, d := range s.peekStream(stream).drafts {
		_, payload, err := s.readRecord(d.at, kindDraft, stream, d.position)
		switch found := diskerr.AsDamage(err); {
		case err == nil:
			frames = append(frames, Frame{Stream: stream, Position: d.position, Payload: payload})
		case found != nil:
			// It names no frame, since no peer has a draft to mend it with.
			damage = d.at.damage(fmt.Sprintf("%s (draft %d of stream %d)", found.Reason, d.position, stream))
		default:
			return nil, err
		}
	}
	return frames, damage
}

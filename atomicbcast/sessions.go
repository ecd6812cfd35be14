package atomicbcast

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Verdict is what delivery makes of a batch.
type Verdict uint8

const (
	// Ordered batches enter the log.
	Ordered Verdict = iota + 1
	// Repeated batches are in the log already, at a known index.
	Repeated
	// Stale batches repeat a part of their session whose indexes the client has
	// acknowledged, or start in the middle of an earlier batch.
	Stale
	// OutOfTurn batches came before their predecessor, and may be sent again.
	OutOfTurn
	// Expired batches belong to a session that is forgotten. They will not be
	// ordered, but may have been.
	Expired
	// Refused batches are forged, or their client may not write.
	Refused
)

// Placement is a batch's fate.
type Placement struct {
	Verdict Verdict
	// Index is that of the batch's first message, if Ordered or Repeated.
	Index uint64
}

// Lookup returns what would become of a batch if it were delivered now.
func (m *Machine) Lookup(h BatchHeader) Placement { return m.sessions.lookup(h) }

// Size returns the number of messages ordered so far.
func (m *Machine) Size() uint64 { return m.sessions.size }

// sessions makes delivery exactly-once and keeps each client's order. It is a
// function of the decided cuts alone.
type sessions struct {
	size  uint64
	table map[Session]*session
	// ring is the sentinel of a circular list of the sessions, in the order of their
	// latest batches. ring.newer is the oldest session, and the next to be forgotten.
	ring session
	// floor is above the Since of every forgotten session. An unknown session may open
	// only if its Since is at least floor. Otherwise anybody could replay the first
	// batch of a forgotten session, and have it ordered again.
	floor uint64
}

type session struct {
	id           Session
	next         uint64
	recent       []placed
	older, newer *session
}

type placed struct{ sequence, index uint64 }

func (t *sessions) init() {
	t.table = map[Session]*session{}
	t.ring.older, t.ring.newer = &t.ring, &t.ring
}

func (t *sessions) lookup(h BatchHeader) Placement {
	s, known := t.table[h.Session]
	switch {
	case !known && h.Session.Since < t.floor:
		return Placement{Verdict: Expired}
	case !known && h.Sequence == 0 && h.Session.Since <= t.size, known && h.Sequence == s.next:
		return Placement{Verdict: Ordered, Index: t.size}
	case !known || h.Sequence > s.next:
		return Placement{Verdict: OutOfTurn}
	}
	i, ok := slices.BinarySearchFunc(s.recent, h.Sequence, func(p placed, sequence uint64) int {
		return cmp.Compare(p.sequence, sequence)
	})
	if !ok {
		return Placement{Verdict: Stale}
	}
	return Placement{Verdict: Repeated, Index: s.recent[i].index}
}

func (t *sessions) place(h BatchHeader, count int) Placement {
	p := t.lookup(h)
	if p.Verdict != Ordered {
		return p
	}
	s := t.touch(h.Session)
	forget := max(0, len(s.recent)+1-limit.BatchesInFlight)
	for forget < len(s.recent) && s.recent[forget].sequence < h.Acknowledged {
		forget++
	}
	s.recent = append(slices.Delete(s.recent, 0, forget), placed{h.Sequence, p.Index})
	s.next += uint64(count)
	t.size += uint64(count)
	if len(t.table) > limit.Sessions {
		oldest := t.ring.newer
		oldest.unlink()
		delete(t.table, oldest.id)
		t.floor = max(t.floor, oldest.id.Since+1)
	}
	return p
}

// touch makes a session the newest, and opens it if need be.
func (t *sessions) touch(id Session) *session {
	s := t.table[id]
	if s == nil {
		s = &session{id: id}
		t.table[id] = s
	} else {
		s.unlink()
	}
	s.older, s.newer = t.ring.older, &t.ring
	s.older.newer, s.newer.older = s, s
	return s
}

func (s *session) unlink() { s.older.newer, s.newer.older = s.newer, s.older }

func (t *sessions) write(w *codec.Writer) {
	w.Uint(t.size)
	w.Uint(t.floor)
	w.Int(len(t.table))
	for s := t.ring.newer; s != &t.ring; s = s.newer {
		w.Fixed(s.id.Client[:])
		w.Uint(s.id.Nonce)
		w.Uint(s.id.Since)
		w.Uint(s.next)
		w.Int(len(s.recent))
		for _, p := range s.recent {
			w.Uint(p.sequence)
			w.Uint(p.index)
		}
	}
}

func (t *sessions) restore(r *codec.Reader) {
	t.size, t.floor = r.Uint(), r.Uint()
	if t.size > math.MaxInt64 {
		r.Fail(errors.New("a log too long to be real"))
	}
	for range r.Count(limit.Sessions) {
		var id Session
		r.Fixed(id.Client[:])
		id.Nonce, id.Since = r.Uint(), r.Uint()
		s := t.touch(id)
		s.next = r.Uint()
		s.recent = make([]placed, r.Count(limit.BatchesInFlight))
		for i := range s.recent {
			s.recent[i] = placed{r.Uint(), r.Uint()}
		}
	}
}

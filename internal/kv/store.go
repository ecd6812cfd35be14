package kv

import (
	"github.com/pawl-bft/pawl/app"
)

const (
	// Capacity bounds the store, which lives in every member's memory. Results
	// depend on it, so changing it changes the format.
	Capacity = 128 << 20
	// pairOverhead is charged for each key beside its bytes and its value's.
	pairOverhead = 96
)

// Store is the key-value state machine.
type Store struct {
	pairs map[string]string
	used  int
}

var _ app.Application = (*Store)(nil)

// New returns an empty store.
func New() *Store { return &Store{pairs: map[string]string{}} }

// Apply implements app.Application. Bytes that are no command change nothing.
func (s *Store) Apply(cmd app.Command) []byte {
	c, err := ParseCommand(cmd.Data)
	if err != nil {
		return Result{Outcome: Malformed}.Bytes()
	}
	return s.apply(c).Bytes()
}

func (s *Store) apply(c Command) Result {
	current, found := s.pairs[c.Key]
	switch {
	case !found && c.Operation != Put:
		return Result{Outcome: NotFound}
	case c.Operation == Get:
		return Result{Value: []byte(current)}
	case c.Operation == Delete:
		delete(s.pairs, c.Key)
		s.used -= weight(len(c.Key), len(current))
		return Result{}
	case c.Operation == CompareAndSwap && current != string(c.Old):
		return Result{Outcome: Mismatch}
	}
	used := s.used + weight(len(c.Key), len(c.Value))
	if found {
		used -= weight(len(c.Key), len(current))
	}
	if used > Capacity {
		return Result{Outcome: Full}
	}
	s.pairs[c.Key], s.used = string(c.Value), used
	return Result{}
}

func weight(key, value int) int { return pairOverhead + key + value }

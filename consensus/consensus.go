// Package consensus holds what the consensus algorithms share: their messages,
// quorums, the counting of valid votes, and the muteness detector.
//
// The algorithms assume that messages arrive by reliable FIFO broadcast, so
// that all correct members see the same messages from each sender, in the same
// order. Members are numbered from 1 to n.
package consensus

import (
	"cmp"
	"time"
)

// Faults returns f, how many of n members may lie.
func Faults(n int) int { return (n - 1) / 2 }

// Quorum returns n-f, how many of n members can be waited for.
func Quorum(n int) int { return n - Faults(n) }

// Phase is one of the two steps of a round.
type Phase uint8

// The phases of a round, named as in the paper.
const (
	Phase1 Phase = 1
	Phase2 Phase = 2
)

// Step identifies a message within one instance. Rounds start at 1.
type Step struct {
	Round uint64
	Phase Phase
}

// Compare orders steps as a correct member takes them.
func (s Step) Compare(t Step) int {
	return cmp.Or(cmp.Compare(s.Round, t.Round), cmp.Compare(s.Phase, t.Phase))
}

// Message is what a member says in one step: a value, or ⊥.
type Message struct {
	Step
	Value string
	// Bottom marks ⊥. It is only said in phase 2, and has no value.
	Bottom bool
}

// WellFormed reports whether the message could belong to some run.
func (m Message) WellFormed() bool {
	if m.Bottom {
		return m.Round > 0 && m.Phase == Phase2 && m.Value == ""
	}
	return m.Round > 0 && (m.Phase == Phase1 || m.Phase == Phase2)
}

// Instance is one member's part in one consensus. It is a deterministic state
// machine, and not safe for concurrent use.
//
// An instance learns what its own member has said only through Receive. So it
// recovers from a crash by receiving everything again, and keeps no other state
// that safety depends on.
type Instance interface {
	// Receive takes a member's next message, the own member's too. It ignores
	// one that is ill-formed or does not come after that member's last. One
	// that is not valid yet waits, since validity only grows.
	Receive(from int, m Message)
	// Next returns what the member should broadcast now. It goes on returning
	// messages for the same step until it has received them, so the caller must
	// not broadcast again before then. With nothing to say, it returns the time
	// at which to ask again, or the zero time if only a message can help.
	Next(now time.Time) (say []Message, again time.Time)
	// Decision returns the decided value, once there is one.
	Decision() (string, bool)
	// Ahead reports that a member has spoken in a round that is not about to
	// open here. The caller bounds memory by reading no more from it meanwhile.
	Ahead(member int) bool
}

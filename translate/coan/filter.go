package coan

import (
	"math/bits"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/translate/broadcast"
)

const version = 1

// support is the paper's G: a set of members, with member 1 in the lowest bit.
type support uint64

func (s support) has(member int) bool { return s>>(member-1)&1 != 0 }

// claim is what a member broadcasts: its input for round 1, and for each later
// round only the support from the round before.
//
// The paper sends the state, and its filter searches all sets of members for one
// that explains it. Naming the set saves that search, which is exponential, and
// since every member then computes the state itself, there is none to forge.
type claim struct {
	input   []byte
	support support
}

func (c claim) bytes() []byte {
	var w codec.Writer
	w.Uint(version)
	w.Uint(uint64(c.support))
	w.Bytes(c.input)
	return w
}

func parseClaim(b []byte) (claim, error) {
	r := codec.NewReader(b)
	r.Version(version)
	return claim{support: support(r.Uint()), input: r.Bytes(MaxInput)}, r.Close()
}

// filter turns the broadcast's streams, the paper's RAW, into its MSG: the states
// that members which merely crash could have sent.
type filter[S any] struct {
	protocol  Protocol[S]
	broadcast broadcast.Broadcast
	group     broadcast.Group
	rounds    []round[S]
	members   []replica
}

type round[S any] struct {
	states []S
	// passed lists the members whose states have passed, in that order.
	passed []int
	// undecided is set if one of them had not decided when it began the round.
	undecided bool
}

type replica struct {
	rounds  int
	decided bool
	// waiting is a claim whose support has not passed yet. That can still happen,
	// whereas refused is for good.
	waiting *claim
	refused bool
}

// run passes all that can pass.
func (f *filter[S]) run() {
	for progress := true; progress; {
		progress = false
		for member := 1; member <= f.group.Members; member++ {
			for f.pass(member) {
				progress = true
			}
		}
	}
}

func (f *filter[S]) pass(member int) bool {
	r := &f.members[member-1]
	if r.refused || r.rounds == MaxRounds {
		return false
	}
	if r.waiting == nil {
		payload, ok := f.broadcast.Next(member)
		if !ok {
			return false
		}
		c, err := parseClaim(payload)
		if r.refused = err != nil || (r.rounds > 0 && !f.plausible(member, c.support)); r.refused {
			return false
		}
		r.waiting = &c
	}
	var state S
	var ok bool
	if r.rounds == 0 {
		state, ok = f.protocol.Start(member, r.waiting.input)
		r.refused = !ok
	} else if state, ok = f.transition(member, r.rounds, r.waiting.support); ok && !r.decided {
		_, r.decided = f.protocol.Decide(member, r.rounds, state)
	}
	if !ok {
		return false
	}
	if r.rounds == len(f.rounds) {
		f.rounds = append(f.rounds, round[S]{states: make([]S, f.group.Members)})
	}
	this := &f.rounds[r.rounds]
	this.states[member-1], this.passed, this.undecided = state, append(this.passed, member), this.undecided || !r.decided
	r.rounds, r.waiting = r.rounds+1, nil
	return true
}

// plausible reports whether a correct member could have ended a round on s.
func (f *filter[S]) plausible(member int, s support) bool {
	return s.has(member) && s>>f.group.Members == 0 && bits.OnesCount64(uint64(s)) == f.group.Members-f.group.Faults
}

// transition returns a member's state after a round, if all of s has passed.
func (f *filter[S]) transition(member, round int, s support) (state S, ok bool) {
	for i, r := range f.members {
		if s.has(i+1) && r.rounds < round {
			return state, false
		}
	}
	heard := make([]Heard[S], 0, f.group.Members)
	for i, state := range f.rounds[round-1].states {
		if s.has(i + 1) {
			heard = append(heard, Heard[S]{Member: i + 1, State: state})
		}
	}
	return f.protocol.Next(member, round, heard), true
}

// support returns the own member and the first others to pass in a round, if
// they make n-t.
func (f *filter[S]) support(round int) (support, bool) {
	self, others := f.group.Self, f.group.Members-f.group.Faults-1
	if f.members[self-1].rounds < round {
		return 0, false
	}
	s := support(1) << (self - 1)
	for _, member := range f.rounds[round-1].passed {
		if member != self && others > 0 {
			s, others = s|1<<(member-1), others-1
		}
	}
	return s, others == 0
}

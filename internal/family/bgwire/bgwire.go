// Package bgwire holds the messages of package bg, apart from it so that the
// simulator's liars can write them too.
package bgwire

import (
	"errors"
	"fmt"
	"math/bits"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// What a message may hold.
const (
	// MaxValue bounds a proposed value, and MaxObjects the objects of one run.
	MaxValue   = limit.ValueSize
	MaxObjects = 4096

	version = 1
)

// Kind is a message's tag in the paper.
type Kind int

// A value and a view are each sent by their proposer, found valid, and witnessed.
// With crashes only, nothing is found valid and no answer is witnessed.
const (
	Value Kind = iota
	ValueValid
	ValueWitness
	View
	ViewValid
	ViewWitness
	Read
	Answer
	AnswerWitness
)

func (k Kind) String() string {
	return [...]string{"VALUE", "VALUE-VALID", "VALUE-WITNESS", "VIEW", "VIEW-VALID", "VIEW-WITNESS", "READ", "ANSWER", "ANSWER-WITNESS"}[k]
}

// Set is a set of simulators.
type Set uint32

// Only returns the set of one simulator.
func Only(simulator int) Set { return 1 << (simulator - 1) }

// All returns the set of simulators 1 to n.
func All(n int) Set { return 1<<n - 1 }

// Has reports whether a simulator is in the set.
func (s Set) Has(simulator int) bool { return s&Only(simulator) != 0 }

// Len counts the simulators.
func (s Set) Len() int { return bits.OnesCount32(uint32(s)) }

// Content is what a message says. Fields that its kind does not use are zero.
type Content struct {
	// Object and Value belong to the three kinds for a value.
	Object int
	Value  string
	// Set has those whose values a view saw, or whose values an answer lacks.
	Set Set
	// Answerer is whose answer is witnessed.
	Answerer int
}

// Message is about one proposal: a proposer's turn, counted from 0.
type Message struct {
	Kind           Kind
	Proposer, Turn int
	Content
}

// Bytes returns the message as it is sent.
func (m Message) Bytes() []byte {
	w := make(codec.Writer, 0, 12+len(m.Value))
	w.Uint(version)
	w.Int(int(m.Kind))
	w.Int(m.Proposer)
	w.Int(m.Turn)
	if m.Kind <= ValueWitness {
		w.Int(m.Object)
		w.String(m.Value)
	} else if m.Kind != Read {
		w.Uint(uint64(m.Set))
	}
	if m.Kind == AnswerWitness {
		w.Int(m.Answerer)
	}
	return w
}

// Parse undoes Bytes, and holds the numbers to a run's simulators and objects.
func Parse(b []byte, simulators, objects int) (Message, error) {
	r := codec.NewReader(b)
	r.Version(version)
	m := Message{Kind: Kind(r.Int(int(AnswerWitness))), Proposer: r.Int(simulators), Turn: r.Int(objects - 1)}
	if m.Kind <= ValueWitness {
		m.Object, m.Value = r.Int(objects-1), r.String(MaxValue)
	} else if m.Kind != Read {
		m.Set = Set(r.Int(int(All(simulators))))
	}
	if m.Kind == AnswerWitness {
		m.Answerer = r.Int(simulators)
	}
	if m.Proposer == 0 || (m.Kind == AnswerWitness && m.Answerer == 0) {
		r.Fail(errors.New("there is no simulator 0"))
	}
	if err := r.Close(); err != nil {
		return Message{}, fmt.Errorf("a malformed message: %w", err)
	}
	return m, nil
}

package bg

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/machine"
)

// Process is one simulated process. What it does depends only on its input and on
// the messages that it has received, in order. It must not change them.
type Process interface {
	Start(input []byte) []machine.Send
	Receive(from int, message []byte) []machine.Send
	// Decision returns the value that the process has decided, if any.
	Decision() ([]byte, bool)
}

// Algorithm is what to simulate. It is the same at all simulators. It must solve a
// colorless task, in which any process may take another's input or decision, and
// survive as many crashes as there are faulty simulators.
type Algorithm struct {
	// Processes is how many there are. They are numbered from 1.
	Processes int
	// Steps bounds the messages that one process is sent. Processes*(Steps+1) is at
	// most MaxObjects.
	Steps int
	// New returns a process in its initial state.
	New func(number int) Process
	// ValidInput, if set, says which inputs a liar may give a process.
	ValidInput func(input []byte) bool
}

// Outcome is a simulated process's decision. It is the same at all correct
// simulators, and any Outcome solves the task for the simulator that outputs it.
type Outcome struct {
	Process int
	Value   []byte
}

// Simulation is one simulator. It is a machine.Machine that outputs each Outcome.
// Keep it running after the first, since slower simulators need its votes.
//
// Each step of each process has a safe agreement object: step 0 for its input, and
// the others for the sender whose oldest message it receives next.
type Simulation struct {
	algorithm Algorithm
	agreement *Agreement
	threads   []thread
	// decided has the objects' values that are not simulated yet.
	decided  map[int][]byte
	outcomes []Outcome
}

type thread struct {
	process Process
	// step is the next one, and proposed says that this simulator has proposed for it.
	step           int
	proposed, done bool
	// inbox has every message that the process was sent.
	inbox []letter
}

type letter struct {
	from    int
	message []byte
	// step is when it was received, or 0.
	step int
}

// NewSimulation returns a simulator that proposes input for every process.
func NewSimulation(g Group, algorithm Algorithm, input []byte) (*Simulation, error) {
	switch a := algorithm; {
	case a.New == nil:
		return nil, errors.New("nothing to simulate: set New")
	case a.Processes < 1 || a.Steps < 0 || a.Steps >= MaxObjects/a.Processes:
		return nil, fmt.Errorf("%d processes of %d steps: keep Processes*(Steps+1) from 1 to %d", a.Processes, a.Steps, MaxObjects)
	case a.ValidInput != nil && !a.ValidInput(input):
		return nil, errors.New("the own input is not valid: give one that ValidInput accepts")
	}
	s := &Simulation{algorithm: algorithm, decided: map[int][]byte{}}
	var err error
	if s.agreement, err = NewAgreement(g, algorithm.Processes*(algorithm.Steps+1), s.valid); err != nil {
		return nil, err
	}
	for i := range algorithm.Processes {
		s.threads = append(s.threads, thread{process: algorithm.New(i + 1), proposed: true})
		// Each simulator starts elsewhere, so that they seldom do the same work.
		if err := s.agreement.Propose((i+g.Self-1)%algorithm.Processes, input); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Receive implements machine.Machine.
func (s *Simulation) Receive(from int, message []byte) error {
	return s.agreement.Receive(from, message)
}

// Step implements machine.Machine. It fails if a process breaks the bounds of its
// Algorithm.
func (s *Simulation) Step(now time.Time) (machine.Effects[Outcome], error) {
	var sends []machine.Send
	for {
		e, err := s.agreement.Step(now)
		sends = append(sends, e.Sends...)
		for _, d := range e.Outputs {
			s.decided[d.Object] = d.Value
		}
		if err == nil && len(e.Outputs) > 0 {
			if err = s.simulate(); err == nil {
				continue
			}
		}
		outcomes := s.outcomes
		s.outcomes = nil
		return machine.Effects[Outcome]{Sends: sends, Outputs: outcomes}, err
	}
}

func (s *Simulation) object(index int) int { return s.threads[index].step*len(s.threads) + index }

// valid is the paper's predicate P2: the message was sent, and not received before.
func (s *Simulation) valid(object int, value []byte) bool {
	t, step := &s.threads[object%len(s.threads)], object/len(s.threads)
	if step == 0 {
		return s.algorithm.ValidInput == nil || s.algorithm.ValidInput(value)
	}
	return step <= t.step && t.oldest(value, step) >= 0
}

// oldest finds the first message from a sender that is unread before a step.
func (t *thread) oldest(sender []byte, step int) int {
	return slices.IndexFunc(t.inbox, func(l letter) bool {
		return (l.step == 0 || l.step >= step) && len(sender) == 2 && l.from == int(binary.BigEndian.Uint16(sender))
	})
}

// simulate takes every step that is decided, and then proposes the next ones.
func (s *Simulation) simulate() error {
	for moved := true; moved; {
		moved = false
		for i := range s.threads {
			sends, ok := s.take(i)
			if err := s.post(i+1, sends); err != nil {
				return err
			}
			moved = moved || ok
		}
	}
	for i := range s.threads {
		t := &s.threads[i]
		if next := slices.IndexFunc(t.inbox, func(l letter) bool { return l.step == 0 }); next >= 0 && !t.proposed {
			t.proposed = true
			if err := s.agreement.Propose(s.object(i), binary.BigEndian.AppendUint16(nil, uint16(t.inbox[next].from))); err != nil {
				return err
			}
		}
	}
	return nil
}

// take runs a thread's next step, once it is decided and its message was sent here too.
func (s *Simulation) take(index int) (sends []machine.Send, ok bool) {
	t, object := &s.threads[index], s.object(index)
	value, ok := s.decided[object]
	if !ok {
		return nil, false
	}
	if t.step == 0 {
		sends = t.process.Start(value)
	} else if i := t.oldest(value, t.step); i >= 0 {
		t.inbox[i].step = t.step
		sends = t.process.Receive(t.inbox[i].from, t.inbox[i].message)
	} else {
		return nil, false
	}
	delete(s.decided, object)
	t.step, t.proposed = t.step+1, false
	if decision, decided := t.process.Decision(); decided && !t.done {
		t.done = true
		s.outcomes = append(s.outcomes, Outcome{Process: index + 1, Value: slices.Clone(decision)})
	}
	return sends, true
}

func (s *Simulation) post(from int, sends []machine.Send) error {
	for _, send := range sends {
		if send.To < 1 || send.To > len(s.threads) {
			return fmt.Errorf("process %d sent to process %d: keep to 1 to %d", from, send.To, len(s.threads))
		}
		t := &s.threads[send.To-1]
		if len(t.inbox) == s.algorithm.Steps {
			return fmt.Errorf("process %d was sent more than %d messages: raise Steps", send.To, s.algorithm.Steps)
		}
		t.inbox = append(t.inbox, letter{from: from, message: send.Message})
	}
	return nil
}

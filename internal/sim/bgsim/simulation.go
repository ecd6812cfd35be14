package bgsim

import (
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/bg"
	"github.com/pawl-bft/pawl/translate/bg/kset"
)

// Simulation returns the scenario of `pawl sim bg`.
func Simulation() sim.Scenario {
	return sim.Scenario{
		Name: "bg", Summary: "the BG simulation of k-set agreement; with 3 nodes every fault is a crash",
		Adversaries: adversaries, MinNodes: 3, MaxNodes: 7, Bound: bound, Sizes: []int{4, 3, 4, 4, 3, 5, 4, 4, 3, 4, 4, 7},
		Play: func(w *sim.World) {
			r := newSimulationRun(newRun[bg.Outcome](w))
			w.RunFor(forever)
			r.check()
		},
	}
}

type simulationRun struct {
	*run[bg.Outcome]
	task
	algorithm bg.Algorithm
	// lives has each process's input and receptions, as first simulated anywhere.
	lives [][]string
	// copies has each correct simulator's processes.
	copies [][]*recorded
}

// task is the specification of k-set agreement.
type task struct {
	k               int
	inputs, decided []string
}

func (t *task) decide(w *sim.World, value string) {
	if !slices.Contains(t.inputs, value) {
		w.Fail("validity", "%q was decided, and is nobody's input", value)
	}
	if !slices.Contains(t.decided, value) {
		t.decided = append(t.decided, value)
	}
	if len(t.decided) > t.k {
		w.Fail("k-agreement", "%q were decided, where k is %d", t.decided, t.k)
	}
}

// recorded is one simulator's copy of a process.
type recorded struct {
	bg.Process
	run    *simulationRun
	number int
	steps  int
	// sent counts its messages to each process.
	sent map[int]int
}

func (p *recorded) Start(input []byte) []machine.Send {
	return p.record(fmt.Sprintf("input %q", input), p.Process.Start(input))
}

func (p *recorded) Receive(from int, message []byte) []machine.Send {
	return p.record(fmt.Sprintf("%q from %d", message, from), p.Process.Receive(from, message))
}

func (p *recorded) record(event string, sends []machine.Send) []machine.Send {
	life := &p.run.lives[p.number-1]
	if p.steps == len(*life) {
		*life = append(*life, event)
	} else if (*life)[p.steps] != event {
		p.run.Fail("same run", "step %d of process %d is %s at one simulator, and %s at another", p.steps, p.number, event, (*life)[p.steps])
	}
	p.steps++
	for _, s := range sends {
		p.sent[s.To]++
	}
	return sends
}

func newSimulationRun(base *run[bg.Outcome]) *simulationRun {
	r := &simulationRun{run: base, task: task{k: base.group.Faults + 1}}
	var err error
	r.algorithm, err = kset.New(r.k+2, r.k, r.group.Faults)
	r.must(err)
	r.algorithm.ValidInput = func(input []byte) bool { return string(input) != invalid }
	processes := r.algorithm.Processes
	r.objects, r.lives = processes*(r.algorithm.Steps+1), make([][]string, processes)
	r.invalidFor = func(object int) string {
		if object < processes {
			return invalid
		}
		// No process has number 0, so none has sent this message.
		return "\x00\x00"
	}
	for number := 1; number <= r.Nodes; number++ {
		r.addSimulator(number)
	}
	return r
}

func (r *simulationRun) addSimulator(number int) {
	algorithm, input := r.algorithm, fmt.Sprintf("%d from %d", r.Rand.IntN(10), number)
	r.inputs = append(r.inputs, input)
	var processes []*recorded
	if !r.lies(number) {
		algorithm.New = func(process int) bg.Process {
			processes = append(processes, &recorded{Process: r.algorithm.New(process), run: r, number: process, sent: map[int]int{}})
			return processes[len(processes)-1]
		}
	}
	s, err := bg.NewSimulation(r.self(number), algorithm, []byte(input))
	r.must(err)
	if party := r.add(number, s); !r.lies(number) {
		party.Output = func(o bg.Outcome) {
			r.Note(number, "process %d decides %q", o.Process, o.Value)
			if value := string(o.Value); slices.Contains(r.invented, value) && !slices.Contains(r.inputs, value) {
				r.inputs = append(r.inputs, value)
			}
			r.decide(r.World, string(o.Value))
		}
	}
	if !slices.Contains(r.faulty, number) {
		r.copies = append(r.copies, processes)
	}
}

// check runs once all is quiet. A process is blocked if it has not started, or has
// not received all that it was sent. Every other must have decided.
func (r *simulationRun) check() {
	for _, processes := range r.copies {
		blocked := 0
		for _, p := range processes {
			due := 1
			for _, sender := range processes {
				due += sender.sent[p.number]
			}
			if _, decided := p.Decision(); p.steps < due {
				blocked++
			} else if !decided {
				r.Fail("termination", "process %d is not blocked, and has not decided", p.number)
			}
		}
		if blocked > len(r.faulty) {
			r.Fail("at most t blocked", "%d faulty simulators blocked %d processes", len(r.faulty), blocked)
		}
		if blocked > 0 {
			r.Count("process blocked")
		}
	}
	if len(r.decided) == r.k {
		r.Count("k values decided")
	}
}

// Package kset is k-set agreement for crashes only, as an example for package bg:
// processes decide at most k different values, each of them some process's input.
//
// The first k processes send their inputs to all, and each process decides the
// first that it receives. That survives k-1 crashes, and not one lie.
package kset

import (
	"fmt"

	"github.com/pawl-bft/pawl/machine"
	"github.com/pawl-bft/pawl/translate/bg"
)

// New returns k-set agreement among that many processes, of which faults may crash.
func New(processes, k, faults int) (bg.Algorithm, error) {
	if faults < 0 || k <= faults || k > processes {
		return bg.Algorithm{}, fmt.Errorf("%d-set agreement among %d processes with t = %d: it needs t < k <= processes", k, processes, faults)
	}
	return bg.Algorithm{
		Processes: processes, Steps: k,
		New: func(number int) bg.Process { return &process{speaks: number <= k, processes: processes} },
	}, nil
}

type process struct {
	speaks    bool
	processes int
	decided   bool
	decision  []byte
}

func (p *process) Start(input []byte) (sends []machine.Send) {
	for to := 1; p.speaks && to <= p.processes; to++ {
		sends = append(sends, machine.Send{To: to, Message: input})
	}
	return sends
}

func (p *process) Receive(_ int, message []byte) []machine.Send {
	if !p.decided {
		p.decided, p.decision = true, message
	}
	return nil
}

func (p *process) Decision() ([]byte, bool) { return p.decision, p.decided }

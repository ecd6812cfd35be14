package heads

import (
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
)

func three(from uint64) *roster.Roster {
	return &roster.Roster{From: from, Members: []roster.Member{{Number: 1}, {Number: 2}, {Number: 3}}}
}

type event = func(*Poll)

func says(member int, a Answer) event { return func(p *Poll) { p.Hear(member, a) } }
func fails(member int) event          { return func(p *Poll) { p.Fail(member) } }

var (
	sure     = Answer{}
	unsure   = Answer{Unsettled: true}
	passed   = Answer{Barrier: Passed}
	released = Answer{Barrier: Ignored}

	graceEnds, patienceEnds event = (*Poll).EndGrace, (*Poll).EndPatience
)

// Each poll must end with its last event, and no sooner.
func TestWhenAPollEnds(t *testing.T) {
	for name, test := range map[string]struct {
		mode   Mode
		events []event
	}{
		"all are settled":                {Newest, []event{says(1, sure), says(2, sure), says(3, sure)}},
		"one is down":                    {Newest, []event{fails(1), says(2, sure), says(3, sure)}},
		"one is silent":                  {Newest, []event{says(1, sure), says(2, sure), graceEnds}},
		"one settles":                    {Newest, []event{says(1, unsure), says(2, sure), says(3, sure), graceEnds, patienceEnds, says(1, sure)}},
		"a claim outlives its member":    {Newest, []event{says(1, unsure), fails(1), says(2, sure), says(3, sure), graceEnds, patienceEnds, says(2, passed), says(3, passed)}},
		"a barrier needs no timer":       {Newest, []event{says(1, unsure), says(2, passed), says(3, passed)}},
		"a liar's barrier is not enough": {Newest, []event{says(1, unsure), says(2, passed), says(3, sure), graceEnds, patienceEnds, says(3, passed)}},
		"a liar poses as released":       {Newest, []event{says(1, unsure), says(2, released), says(3, sure), graceEnds, patienceEnds, says(3, passed)}},
		"two are released":               {Newest, []event{says(1, unsure), says(2, released), says(3, released), graceEnds, patienceEnds}},
		"one is released":                {Newest, []event{says(1, unsure), says(2, released), says(3, passed), graceEnds, patienceEnds}},
		"the unsettled do not count":     {Newest, []event{says(1, unsure), says(2, sure), fails(3), graceEnds, patienceEnds, says(1, sure)}},
		"a lone member is available":     {Available, []event{says(1, unsure), fails(2), fails(3)}},
		"f+1 make a claim count":         {Available, []event{says(1, unsure), says(2, sure), graceEnds, patienceEnds, says(1, sure)}},
		"one copy needs no ordering":     {OneCopy, []event{says(1, unsure), says(2, sure), graceEnds, patienceEnds}},
		"a write needs f+1":              {Recent, []event{says(1, sure), fails(2), fails(3), graceEnds, says(2, sure)}},
		"one member tells of changes":    {Rosters, []event{says(1, sure), graceEnds}},
	} {
		p := NewPoll(test.mode, three(0))
		for i, happen := range test.events {
			happen(p)
			if done := p.Done(0); done != (i == len(test.events)-1) {
				t.Errorf("%s: after event %d, done is %t", name, i+1, done)
			}
		}
	}
}

// No timer fires here, so the liar's hold would be unbounded if it had one.
func TestNothingThatALiarSaysHoldsUpAWriteOrAChange(t *testing.T) {
	for _, mode := range []Mode{Recent, Rosters} {
		for i, lie := range []event{func(*Poll) {}, fails(1), says(1, unsure), says(1, Answer{Size: 9}), says(1, released)} {
			p := NewPoll(mode, three(9))
			lie(p)
			p.Hear(2, sure)
			p.Hear(3, sure)
			if !p.Done(0) || p.NeedsBarrier() {
				t.Errorf("mode %d waits after lie %d", mode, i)
			}
		}
	}
}

func TestTheResultReachesEveryAnswerAndTheLastChange(t *testing.T) {
	for mode, least := range map[Mode]uint64{Newest: 9, Available: 7, OneCopy: 7} {
		p := NewPoll(mode, three(9))
		p.Hear(1, Answer{Size: 7})
		p.Hear(2, passed)
		p.Hear(3, passed)
		if p.Done(least-1) || !p.Done(least) {
			t.Errorf("mode %d does not end at size %d", mode, least)
		}
	}
}

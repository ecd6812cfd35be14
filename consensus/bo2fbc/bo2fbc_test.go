package bo2fbc_test

import (
	"testing"
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/consensus/bo2fbc"
	"github.com/pawl-bft/pawl/internal/testkit/transcript"
)

// play runs a transcript at member 1 of 3, which proposes 0 and whose coin shows 1.
func play(t *testing.T, text string) {
	t.Helper()
	transcript.Play(t, bo2fbc.New(bo2fbc.Config{
		N: 3, Self: 1, Detector: consensus.NewDetector(3, 1, time.Second),
		Propose: func() (string, bool) { return bo2fbc.Zero, true },
		Coin:    func() bool { return true },
	}), 1, text, nil)
}

// As printed, the test for one decision message comes first, and hides this one.
func TestDecidesOnAQuorumOfDecisionMessages(t *testing.T) {
	play(t, `
		says 1.1=0
		from 2: 1.1=0
		waits                 # For member 3, which is not suspected.
		from 3: 1.1=1
		says 1.2=0
		undecided
		from 2: 1.2=0
		decides 0
		waits`)
}

// As printed, member 1 would wait in round 2 for a member that has stopped.
func TestDecidesFromARoundThatItHasLeft(t *testing.T) {
	play(t, `
		says 1.1=0
		from 3: 1.1=1
		timeout
		says 1.2=⊥
		from 2: 1.1=1
		from 3: 1.2=1
		timeout
		says 2.1=1
		undecided
		from 2: 1.2=1
		decides 1`)
}

func TestTieGoesToTheCoin(t *testing.T) {
	play(t, `
		says 1.1=0
		from 2: 1.1=1 1.2=⊥
		timeout
		says 1.2=⊥
		says 2.1=1
		from 2: 2.1=1 2.2=1
		says 2.2=1
		decides 1`)
}

func TestUnjustifiedMessagesAreSilence(t *testing.T) {
	play(t, `
		says 1.1=0
		from 2: 1.1=0 1.2=⊥ 2.1=1   # No quorum is split, and nothing allows a 1.
		from 3: 1.1=7 1.2=1
		timeout
		says 1.2=0
		waits
		undecided`)
}

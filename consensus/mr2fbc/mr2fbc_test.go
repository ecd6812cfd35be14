package mr2fbc_test

import (
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/consensus/mr2fbc"
	"github.com/pawl-bft/pawl/internal/testkit/transcript"
)

// play runs a transcript at member self of n, whose own value is "own". With
// endorsement it endorses that, and whatever a line "endorses VALUE" names.
func play(t *testing.T, n, self int, endorsement bool, text string) *mr2fbc.Instance {
	t.Helper()
	endorsed := map[string]bool{"own": true}
	cfg := mr2fbc.Config{
		N: n, Self: self, Detector: consensus.NewDetector(n, self, time.Second),
		Propose: func() (string, bool) { return "own", true },
	}
	if endorsement {
		cfg.Endorse = func(value string) bool { return endorsed[value] }
	}
	m := mr2fbc.New(cfg)
	transcript.Play(t, m, self, text, func(line string) {
		endorsed[strings.TrimPrefix(line, "endorses ")] = true
		m.Reconsider()
	})
	return m
}

func TestDecidesInOneRound(t *testing.T) {
	play(t, 3, 1, false, `
		says 1.1=own 1.2=own
		waits
		undecided
		from 3: 1.2=own
		decides own
		waits`)
}

func TestAloneDecidesOnItsOwnVote(t *testing.T) {
	play(t, 1, 1, false, `
		undecided
		says 1.1=own 1.2=own
		decides own`)
}

// The first repair. As printed, f+1 votes for ⊥ justify any proposal in the next
// round, whatever was decided before them.
func TestAllBottomRoundDoesNotUnlockADecidedValue(t *testing.T) {
	play(t, 3, 2, false, `
		timeout
		says 1.2=⊥
		from 1: 1.1=v 1.2=v   # Member 3 votes v as well and decides, unheard here.
		timeout
		says 2.1=v 2.2=v
		from 1: 2.2=⊥
		says 3.2=⊥            # Member 3 coordinates, and is suspected.
		from 1: 3.2=⊥
		from 1: 4.1=w 4.2=w   # The liar points to round 3, which was all ⊥.
		timeout
		says 4.2=⊥
		undecided
		from 3: 1.2=v
		decides v`)
}

func TestAllBottomRoundsLeaveTheChoiceFree(t *testing.T) {
	play(t, 3, 3, false, `
		timeout
		says 1.2=⊥
		from 2: 1.2=⊥ 2.1=w 2.2=w
		says 2.2=w
		decides w`)
}

// The second repair. As printed, the liar's one vote is n-2f, so everyone adopts
// its value, and then votes ⊥ on it for ever.
func TestUnendorsedValueIsNeverAdopted(t *testing.T) {
	play(t, 3, 2, true, `
		from 1: 1.1=junk 1.2=junk
		timeout
		says 1.2=⊥
		waits                 # The liar's vote is not valid, so there is no quorum yet.
		from 3: 1.2=⊥
		says 2.1=own 2.2=own
		from 3: 2.2=own
		decides own`)
}

// The third repair. As printed, a proposal that is not valid on arrival gets ⊥.
func TestProposalWaitsForItsEndorsement(t *testing.T) {
	play(t, 3, 2, true, `
		from 1: 1.1=v 1.2=v
		waits
		endorses v
		says 1.2=v
		decides v`)
}

func TestProposalWaitsForItsJustification(t *testing.T) {
	play(t, 5, 5, false, `
		from 1: 1.1=v 1.2=v
		says 1.2=v
		from 2: 1.2=⊥ 2.1=own 2.2=own   # Justified by a third ⊥ that is still on its way.
		from 3: 1.2=⊥
		timeout
		waits
		from 4: 1.2=⊥
		says 2.2=own`)
}

func TestWaitsBeyondAQuorumForUnsuspectedMembers(t *testing.T) {
	play(t, 3, 1, false, `
		says 1.1=own 1.2=own
		from 2: 1.2=⊥ 2.1=own 2.2=⊥
		waits
		from 3: 1.2=own
		decides own`)
}

func TestCountsOnlyWhatIsValid(t *testing.T) {
	play(t, 3, 3, false, `
		from 2: 1.1=w 1.2=w   # Not the coordinator.
		from 1: 1.1=v 1.2=⊥
		from 1: 1.2=v         # A second vote.
		from 9: 1.2=v         # No member.
		says 1.2=v
		undecided`)
}

func TestEvenClusterNeedsThreeOfFour(t *testing.T) {
	play(t, 4, 2, false, `
		from 1: 1.1=v 1.2=v
		says 1.2=v
		undecided
		from 4: 1.2=v
		decides v`)
}

func TestRestartedMemberStandsByItsVote(t *testing.T) {
	play(t, 3, 2, false, `
		from 2: 1.2=⊥         # Replayed from its own stream.
		from 1: 1.1=v
		waits
		from 1: 1.2=v
		timeout
		says 2.1=v 2.2=v`)
}

func TestLatecomerSkipsFinishedRounds(t *testing.T) {
	m := play(t, 3, 3, false, `
		from 1: 1.2=⊥ 2.2=⊥ 3.2=⊥ 4.2=⊥ 5.1=x
		from 2: 1.2=⊥ 2.2=⊥ 3.2=⊥ 4.2=⊥ 9.2=⊥
		timeout
		says 4.2=⊥`)
	if m.Ahead(1) || !m.Ahead(2) {
		t.Errorf("with round %d open, ahead: member 1 %v, member 2 %v", m.Round(), m.Ahead(1), m.Ahead(2))
	}
}

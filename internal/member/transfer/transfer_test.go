package transfer

import "testing"

// Where there is a liar it is member 1, which a tie favours.
const (
	asking = `
		pruned 1 2
		step -> ask again=2s
		state asking
	`
	// Both peers offer the same snapshot.
	begun = asking + `
		offer 1 100
		offer 2 100
		step -> begin=100 warning again=0s
		state fetching
	`
)

func TestChunksAreSpreadOverThePeers(t *testing.T) {
	play(t, 3, Config{}, `
		step
		state idle
	`+begun+`
		missing 0 1 2 3 4 5 6 7 8
		step -> 1:0 2:1 1:2 2:3 1:4 2:5 1:6 2:7 again=8s
		chunk 2 0 -> unwanted
		chunk 2 1
		chunk 2 1 -> unwanted
		step -> 2:8 again=8s
		chunk 1 0
		chunk 1 2
		chunk 1 4
		chunk 1 6
		chunk 2 3
		chunk 2 5
		chunk 2 7
		state fetching
		chunk 2 8
		state complete
		step
	`)
}

func TestSnapshotThatIsOnDiskIsComplete(t *testing.T) {
	play(t, 3, Config{}, begun+`
		missing
		state complete
	`)
}

func TestOneClaimCountsOnlyWhileTheLogIsStuck(t *testing.T) {
	play(t, 3, Config{}, `
		pruned 1
		step -> again=8s
		wait 7s
		decides 6
		wait 1s
		step -> again=7s
		wait 7s
		step -> ask again=2s
		unpruned 1
		step
		state idle
		pruned 1
		step -> again=8s      # a new claim waits anew
	`)
}

func TestMemberThatKeepsAllTakesNoLiarsWord(t *testing.T) {
	play(t, 3, Config{KeepsAll: true}, `
		pruned 1
		step
		wait 1h
		step
	`+asking)
}

func TestFramesComeAfterAll(t *testing.T) {
	play(t, 3, Config{}, begun+`
		missing 0
		decides 100
		step
		state idle
	`)
}

func TestStrandedMemberTakesNothingOlderThanItsOwn(t *testing.T) {
	play(t, 3, Config{Damaged: 50}, `
		step -> ask again=2s
		offer 1 49
		bad-offer 2
		step -> again=2s
		state idle
		wait 2s
		step -> ask again=2s
		offer 1 49
		offer 2 50
		step -> begin=50 warning again=0s
	`)
}

func TestLiarOffersAnOldSnapshotFirst(t *testing.T) {
	play(t, 3, Config{}, asking+`
		offer 1 10
		step -> again=2s
		offer 1 200           # a peer answers once
		offer 2 100
		step -> begin=100 warning again=0s
	`)
}

func TestSilentPeerIsNotWaitedForLong(t *testing.T) {
	play(t, 3, Config{}, asking+`
		offer 2 5             # no news
		wait 2s
		step -> ask again=2s
		offer 2 100
		wait 2s
		step -> begin=100 warning again=0s
	`)
}

func TestOthersAreAskedForWhatAPeerOwes(t *testing.T) {
	for name, failure := range map[string]string{"false chunk": "refusal 1 0", "silence": "wait 8s", "lost link": "lost 1"} {
		t.Run(name, func(t *testing.T) {
			play(t, 3, Config{Damaged: 1}, begun+`
				missing 0
				step -> 1:0 again=8s
				`+failure+`
				step -> 2:0 again=8s
				chunk 1 0 -> unwanted
				chunk 2 0
				state complete
			`)
		})
	}
}

func TestLiarOffersWhatNobodyServes(t *testing.T) {
	play(t, 3, Config{}, asking+`
		offer 1 200
		offer 2 100
		step -> begin=200 warning again=0s
		missing 0 1
		step -> 1:0 2:1 again=8s
		refusal 2 1
		step -> 1:1 again=8s
		wait 8s
		step -> 2:0 2:1 again=8s
		refusal 2 0
		step -> ask again=2s
		offer 1 300
		offer 2 100
		step -> begin=100 warning again=0s
	`)
}

func TestDownloadThatGotSomewhereOutlivesAStall(t *testing.T) {
	play(t, 3, Config{}, begun+`
		missing 0 1
		step -> 1:0 2:1 again=8s
		chunk 2 1
		refusal 1 0
		step -> 2:0 again=8s
		refusal 2 0
		step -> again=2s
		state idle
		wait 2s
		step -> ask again=2s
		offer 1 100
		offer 2 200
		step -> 1:0 again=8s  # no peer is given up for good
		refusal 1 0
		step -> 2:0 again=8s
		refusal 2 0
		wait 2s
		step -> ask again=2s
		offer 1 100
		offer 2 200
		step -> begin=200 warning again=0s
	`)
}

func TestLiarThatAnswersAndLeavesDoesNotEndTheAsking(t *testing.T) {
	play(t, 3, Config{Damaged: 1}, asking+`
		offer 1 10
		lost 1
		step -> again=2s
		state asking
		offer 2 100
		step -> begin=100 warning again=0s
	`)
}

// Each new link cancels the liar's request before its deadline.
func TestLiarCannotKeepTheLastChunkByLinkingAnew(t *testing.T) {
	play(t, 3, Config{Damaged: 1}, asking+`
		bad-offer 1
		offer 2 100
		step -> begin=100 warning again=0s
		missing 0 1
		step -> 2:0 1:1 again=8s
		chunk 2 0
		wait 7s
		lost 1
		linked 1
		step -> 2:1 again=8s
		chunk 2 1
		state complete
	`)
}

// Two silent liars that were asked in turn would use up all the time until a stall.
func TestLiarsCannotPassTheLastChunkBetweenThem(t *testing.T) {
	play(t, 5, Config{Damaged: 1}, `
		step -> ask again=2s
		offer 1 100
		offer 3 100
		wait 2s
		step -> begin=100 warning again=0s
		missing 0
		step -> 1:0 again=8s
		wait 8s
		step -> 2:0 again=8s
		wait 8s
		step -> ask again=2s
		offer 1 100
		offer 3 100
		wait 2s
		step -> 3:0 again=8s  # the same snapshot, now on the word of member 3
		chunk 3 0
		state complete
	`)
}

func TestSlowPeersOfferCountsInTheNextChoice(t *testing.T) {
	play(t, 3, Config{Damaged: 1}, asking+`
		offer 1 200
		wait 2s
		step -> begin=200 warning again=0s
		missing 0
		offer 2 100
		step -> 1:0 again=8s
		refusal 1 0
		step -> 2:0 again=8s
		refusal 2 0
		step -> ask again=2s
		offer 1 200
		wait 2s
		step -> begin=100 warning again=0s
	`)
}

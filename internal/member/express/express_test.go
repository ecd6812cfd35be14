package express_test

import "testing"

// Member 1 leads the first run.
const (
	openedFor2 = `
		speaks -> ready
		reads 1 ready
		reads 3 ready
		decides 1 2 3 -> instance=1 hello
		from 1
		from 3
	`
	// lockedOne leaves member 2 with a lock on block 1, which it has not delivered.
	lockedOne = openedFor2 + `
		block 1 -> store=1
		synced -> have=1
		from 1 have=1
		from 3 have=1
		synced -> lock=1
	`
	deliveredOne = lockedOne + `
		from 1 lock=1
		from 3 lock=1 -> deliver=1
	`
)

func TestRunOpensOnceCutsCoverEveryReady(t *testing.T) {
	play(t, 2, `
		is waiting
		decides 1 2 3 -> refused              # there is nothing to order
		speaks -> ready
		speaks
		reads 1 ready
		decides 1 2 -> instance=1
		is ready
		reads 1 ready
		decides 1 -> refused                  # a second ready is no work
		reads 3 ready
		decides 3 -> instance=2 hello
		is open
	`)
}

func TestReadyLapsesWithTheEpoch(t *testing.T) {
	play(t, 2, `
		speaks -> ready
		reads 1 ready
		decides 1 2 -> instance=1
		reads 3 ready
		epoch
		is waiting
		decides 3 -> refused
		speaks -> ready
	`)
}

func TestEachStepWaitsForItsSyncAndForAll(t *testing.T) {
	play(t, 2, openedFor2+`
		syncing
		block 1 -> store=1
		done                                  # that sync began too early
		from 1 have=1
		synced -> have=1
		synced                                # two haves are no proof
		syncing
		from 3 have=1
		done
		synced -> lock=1
		from 1 lock=1
		from 3 lock=1 -> deliver=1
	`)
}

func TestBlocksArePipelinedWithinDepth(t *testing.T) {
	play(t, 2, openedFor2+`
		block 1 -> store=1
		block 2 -> store=2
		synced -> have=1 have=2
		from 1 have=2
		from 3 have=2
		synced -> lock=2
		block 3 -> store=3
		from 1 have=3
		from 3 have=3
		synced -> have=3
		synced                                # no lock more than two beyond delivery
		from 1 lock=3
		from 3 lock=1 -> deliver=1 lock=3
		block 4 -> store=4
		block 5 -> store=5
		block 6                               # over two beyond the own lock
		is closed bad_block
	`)
}

func TestSecondStoryGetsNoProof(t *testing.T) {
	play(t, 2, openedFor2+`
		block 1 -> store=1
		rival 1                               # a number is signed once
		synced -> have=1
		from 1 have=1
		from 3 rival=1
		is closed bad_have
		speaks -> closing=0
	`)
}

func TestLockOnAnotherBlockDoesNotCount(t *testing.T) {
	play(t, 2, lockedOne+`
		from 1 lock=1
		from 3 rival=1
		after 1s
		is closed block_overdue
	`)
}

func TestBlockNeedsItsMilestone(t *testing.T) {
	play(t, 2, deliveredOne+`
		block 2 -> store=2
		block 3 -> store=3
		synced -> have=2 have=3
		from 1 have=3
		from 3 have=3
		synced -> lock=3
		rival 4
		is closed bad_block
	`)
}

func TestLeaderWaitsForAllAndFillsBlocksDuringASync(t *testing.T) {
	play(t, 1, `
		speaks -> ready
		reads 2 ready
		reads 3 ready
		decides 1 2 3 -> instance=1 hello
		takes message
		from 2
		from 3 -> store=1 push=1:1
		passes 2
		passes 3
		synced -> store=2 push=2:2 have=1
		passes 2
		synced -> have=2                      # two blocks are under way
		from 2 have=1 lock=1
		from 3 have=1 lock=1
		synced -> lock=1 deliver=1 store=3 push=3:1
	`)
}

func TestWhatClosesARun(t *testing.T) {
	for reason, text := range map[string]string{
		"link_lost":     "lost 3",
		"peer_closed":   "reads 3 abstention",
		"stream_work":   "reads 3 motion",
		"blackout":      "latches",
		"old_folder":    "disowned",
		"block_overdue": "block 1 -> store=1 \n after 999ms \n is open \n after 1ms",
		"batch_overdue": "takes message -> pass \n after 999ms \n is open \n after 1ms",
	} {
		t.Run(reason, func(t *testing.T) { play(t, 2, openedFor2+text+"\n is closed "+reason) })
	}
	play(t, 2, openedFor2+"takes change \n is closed stream_work")
}

func TestBlocksThatOrderNothingCloseTheRun(t *testing.T) {
	play(t, 2, deliveredOne+`
		block 2 -> store=2
		synced -> have=2
		from 1 have=2 lock=2
		from 3 have=2 lock=2
		synced -> lock=2 deliver=2
		is closed wasteful
	`)
}

func TestClosedMemberLocksNothing(t *testing.T) {
	play(t, 2, openedFor2+`
		block 1 -> store=1
		synced -> have=1
		from 1 have=1
		lost 3
		speaks -> closing=0
		from 3 have=1
		synced
		block 2
		speaks
	`)
}

func TestRunEndsAtTheHighestProofThatTheCutCovers(t *testing.T) {
	play(t, 2, lockedOne+`
		block 2 -> store=2
		synced -> have=2
		reads 1 closing 2
		decides 1 -> refused
		speaks -> closing=1
		reads 3 closing 0
		decides 2 3 -> keep=1 instance=5      # it skips the numbers of two more blocks
		is waiting
	`)
	play(t, 2, lockedOne+`
		block 2 -> store=2
		synced -> have=2
		reads 1 closing 2
		speaks -> closing=1
		decides 1 2 -> keep=1 keep=2 instance=6
	`)
}

func TestOnlyAFirstClosingAndASoundProofCount(t *testing.T) {
	play(t, 2, lockedOne+`
		reads 1 closing 2?
		reads 1 closing 2
		decides 1 -> refused
		speaks -> closing=1
		decides 1 2 -> keep=1 instance=5
	`)
}

func TestClosingCountsThoughItWasReadBeforeTheRunOpened(t *testing.T) {
	play(t, 2, `
		speaks -> ready
		reads 1 ready
		reads 3 ready
		reads 3 early-closing
		decides 1 2 3:1 -> instance=1
		is closed peer_closed
		speaks -> closing=0
		decides 2 3 -> instance=4
		speaks                                # and it backs off all the same
	`)
}

func TestAbstentionsCountOnlyIfAllHaveSpoken(t *testing.T) {
	play(t, 2, lockedOne+`
		reads 3 abstention
		speaks -> closing=1
		decides 2 3 -> refused
		reads 1 abstention
		decides 1 2 3 -> keep=1 instance=5
	`)
}

func TestMemberThatStartsClosesWithItsLock(t *testing.T) {
	play(t, 2, deliveredOne+`
		crash                                 # it has forgotten the others' locks
		is closed
		owes 2
		speaks -> closing=1
		reads 3 closing 1
		decides 2 3 -> keep=1 instance=5
	`)
	play(t, 2, deliveredOne+`
		synced
		crash -> deliver=1
	`)
}

func TestFolderThatMayLackALockAbstains(t *testing.T) {
	play(t, 2, lockedOne+"disowned \n speaks -> abstention")
	play(t, 2, lockedOne+"disowned \n synced \n crash \n speaks -> abstention")
	play(t, 2, lockedOne+"emptied \n speaks -> abstention")
}

func TestRunThatEndsBelowADeliveredBlockStopsTheMember(t *testing.T) {
	play(t, 2, deliveredOne+`
		reads 1 closing 0
		reads 3 closing 0
		decides 1 3 -> stops
	`)
}

func TestFetchedBlocksWaitForAProof(t *testing.T) {
	play(t, 2, openedFor2+`
		emptied
		reads 1 closing 5
		reads 3 closing 5
		decides 1 3 -> pull=1@1
		serves 3 1 2 3 4 5                    # it was not asked
		serves 1 1 rival=2 3 -> pull=1@3
		serves 3 1 2 3
		after 2s -> pull=1@1
		serves 1 1 2 3 4 -> store=1 store=2 keep=1 keep=2
		serves 1 rival=5 -> pull=3@3
		serves 3 3 4 5 -> store=3 store=4 store=5 keep=3 keep=4 keep=5 instance=9
	`)
}

func TestRestartNamesTheHighestProofAndDeliversNothingBefore(t *testing.T) {
	play(t, 2, lockedOne+`
		block 2 -> store=2
		synced -> have=2
		stands instance=2 durable=2 rest=false
		lost 1
		stands instance=2 durable=2 rest=true
		reports 1 3?
		reports 3 2
		stands instance=3 durable=2 rest=false
		synced
		stands instance=3 durable=3 rest=true
		latches
		reports 3 3                           # a latch stops that, as it stops decisions
		stands instance=3 durable=3 rest=true
		restart 2 -> keep=1 keep=2
		reads 1 closing 2
		reads 3 closing 2
		decides 1 3                           # the restart has abandoned that instance
	`)
}

func TestHighestProofIsCertifiedHourlyIfItIsNew(t *testing.T) {
	play(t, 2, deliveredOne+`
		after 59m
		speaks
		after 1m
		speaks -> attestation=1
		is open
		after 5h
		speaks
		block 2 -> store=2
		synced -> have=2
		from 1 have=2
		from 3 have=2
		speaks -> attestation=2
		is closed aged
	`)
}

func TestBackoffDoublesUntilARunLasts(t *testing.T) {
	const brokenRun = `
		speaks -> ready
		reads 1 ready
		reads 3 ready
	`
	play(t, 2, openedFor2+`
		reads 1 closing 0
		reads 3 closing 0
		decides 1 3 -> instance=4
		after 3999ms
		speaks
		after 1ms
	`+brokenRun+`
		decides 1 2 3 -> instance=5 hello
		reads 1 closing 0
		reads 3 closing 0
		decides 1 3 -> instance=8
		after 7999ms
		speaks
		after 1ms
	`+brokenRun+`
		decides 1 2 3 -> instance=9 hello
		after 64s
		reads 1 closing 0
		reads 3 closing 0
		decides 1 3 -> instance=12
		after 4s
		speaks -> ready
	`)
}

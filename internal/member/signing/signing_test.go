package signing

import "testing"

const (
	asked = `
		step -> mark
		marked
	`
	ready = asked + `
		step
		state ready
	`
	certifying = `
		sync-begun
		synced
		step -> sign
	`
)

func TestDraftGoesThroughDiskAndWormhole(t *testing.T) {
	for _, journaled := range []bool{journal, counter} {
		play(t, journaled, `
			state asking
			step -> mark
			step                  # one request at a time
			marked
			state comparing
			step
			state ready
			begin a
			state syncing
			step
			sync-begun
			step
			synced
			state certifying
			step -> sign
			step
			certified -> frame=a
			state ready
		`)
	}
}

func TestSyncFromBeforeTheDraftDoesNotCoverIt(t *testing.T) {
	play(t, journal, ready+`
		sync-begun
		begin a
		synced
		state syncing
		step
	`+certifying)
}

func TestFailingWormholeIsTriedAgainAndToldOfOnce(t *testing.T) {
	play(t, journal, `
		step -> mark
		marked unavailable -> warning
		state asking
		step -> again=500ms
		wait 500ms
		step -> mark
		marked unavailable
		wait 500ms
		step -> mark
		marked -> info
		step
		begin a
	`+certifying+`
		certified unavailable -> warning
		state certifying
		step -> again=500ms
		wait 500ms
		step -> sign
		certified -> frame=a info
	`)
}

func TestWormholeThatCannotWorkStopsTheMember(t *testing.T) {
	play(t, journal, `
		step -> mark
		marked denied -> stop
	`)
	play(t, journal, ready+`
		enrolled-another
		begin a
	`+certifying+`
		certified -> stop
	`)
}

func TestCounterThatMovesUnderADraftLeavesAGap(t *testing.T) {
	play(t, counter, ready+`
		begin a
		burns 5
	`+certifying+`
		certified -> dropped
		state asking
	`+asked+`
		step -> gap-changed warning
		state gap
		step                  # it is told once
		new-stream 0
		step
		state ready
	`)
}

func TestMemberWithoutASeatComparesNothing(t *testing.T) {
	play(t, counter, asked+`
		unset seated
		step
		state comparing
		set seated
		step
		state ready
	`)
}

// The folder and the wormhole may have been restored together.
func TestNoDraftBeforeAQuorumIsHeard(t *testing.T) {
	play(t, journal, asked+`
		unset quorum-heard
		step
		wait 1h
		step
		state comparing
		set quorum-heard
		set more-to-come
		step -> again=8s      # the hour does not count
		unset more-to-come
		step
		state ready
	`)
}

func TestPeersReturnLostFrames(t *testing.T) {
	play(t, journal, asked+`
		holds 0
		set more-to-come
		step -> again=8s
		wait 7s
		holds 1
		step -> again=8s      # each frame renews the wait
		state comparing
		holds 2
		unset more-to-come
		step
		state ready
	`)
}

func TestLiarClaimsFramesThatItNeverSends(t *testing.T) {
	play(t, journal, asked+`
		set more-to-come
		step -> again=8s
		wait 7s
		step -> again=1s
		state comparing
		wait 1s
		step
		state ready
		step                  # the claim no longer counts
		state ready
	`)
}

func TestGapClosesWhenALiarReturnsTheFrameThatItKept(t *testing.T) {
	play(t, journal, asked+`
		holds 1
		step -> gap-changed alarm
		state gap
		holds 2
		step
		state ready
	`)
}

func TestDamagedOwnFrameThatNobodyHoldsIsAGap(t *testing.T) {
	play(t, counter, asked+`
		reads 1
		step -> again=8s
		wait 8s
		step -> gap-changed warning
		state gap
	`)
}

func TestRecordedDraftIsResumedWithoutWaitingForPeers(t *testing.T) {
	play(t, journal, `
		unset quorum-heard
		stores a
		records
		stores b
	`+asked+`
		step -> resume=a
		state syncing
	`+certifying+`
		certified -> frame=a
		step
		state comparing
		set quorum-heard
		step
		state ready
	`)
}

func TestUnrecordedDraft(t *testing.T) {
	const stored = asked + `
		stores a
		stores b
	`
	t.Run("the newest is resumed", func(t *testing.T) {
		play(t, journal, stored+`
			step -> resume=b
		`+certifying+`
			certified -> frame=b
			state ready
		`)
	})
	t.Run("not while halted", func(t *testing.T) {
		play(t, journal, stored+`
			set halted
			step
			state ready
		`)
	})
	t.Run("not without a journal", func(t *testing.T) {
		play(t, counter, stored+`
			step
			state ready
		`)
	})
}

func TestRollbackStopsTheMember(t *testing.T) {
	for _, journaled := range []bool{journal, counter} {
		for _, frame := range []string{"0", "1"} {
			play(t, journaled, `
				set origin-imposed    # no excuse once the stream has frames
				step -> mark
				marked at frame `+frame+`
				step -> rolled-back
			`)
		}
	}
}

func TestRollbackIsFoundOncePeersReturnTheFrame(t *testing.T) {
	play(t, journal, `
		holds 1
		set more-to-come
		step -> mark
		marked at frame 1
		step -> again=8s
		holds 2
		step -> rolled-back
	`)
}

func TestCounterBeforeTheOrigin(t *testing.T) {
	t.Run("that a liar chose is a gap", func(t *testing.T) {
		play(t, counter, ready+`
			set origin-imposed
			new-stream 1000
			step -> gap-changed warning
			state gap
		`)
	})
	t.Run("that the member chose is a rollback", func(t *testing.T) {
		play(t, counter, ready+`
			new-stream 1000
			step -> rolled-back
		`)
	})
}

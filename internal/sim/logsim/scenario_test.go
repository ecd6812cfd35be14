package logsim

import (
	"testing"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/sim/simtest"
)

func TestSweep(t *testing.T) {
	t.Run("all", func(t *testing.T) {
		simtest.Sweep(t, Scenario(), 828,
			"proposal in a later round", "wrong suspicion", "conviction", "pull answered", "void vote", "window: names",
			"batch: repeated", "batch: stale", "batch: out of turn", "batch: refused", "agreement: MR", "agreement: BO",
			"client: failed over", "client: receipt refused", "liar: recertified", "liar: rival frame", "liar: message refused",
			"crash: before create", "crash: before write", "crash: before truncate", "crash: before sync",
			"crash: before rename", "crash: before remove", "crash: before syncdir", "crash: during recovery",
			"crash: "+beforeJournal, "crash: "+beforeCertificate, "crash: "+afterCertificate, "crash: with others",
			"crash: "+afterCheckpoint, "crash: with a signed decision unsynced",
			"disk: full", "disk: torn tail", "wormhole: answer lost",
			"snapshot", "started on a pruned log", "transfer: installed", "transfer: false chunk", "transfer: false manifest",
			"admin: add", "admin: remove", "admin: replace", "rejoin without a journal", "restart after a blackout")
	})
	// A member may lose synced data only where the liars leave room for one more
	// fault, so most of that is seen without them.
	t.Run("benign", func(t *testing.T) {
		s := Scenario()
		s.Adversaries, s.Sizes = []string{sim.Honest}, []int{3}
		simtest.Sweep(t, s, 600, "crash: and gets an old folder", "disk: bit flipped", "disk: frames mended", "disk: index rebuilt", "admin: rejoin")
	})
}

func TestRepeatable(t *testing.T) { simtest.Repeatable(t, Scenario()) }

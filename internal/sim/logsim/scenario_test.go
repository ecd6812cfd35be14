package logsim

import (
	"testing"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/internal/sim/simtest"
)

func TestSweep(t *testing.T) {
	t.Run("all", func(t *testing.T) {
		simtest.Sweep(t, Scenario(), 936,
			"proposal in a later round", "wrong suspicion", "conviction", "pull answered", "void vote", "window: names",
			"batch: repeated", "batch: stale", "batch: out of turn", "batch: refused", "agreement: MR", "agreement: BO",
			"client: failed over", "client: receipt refused", "liar: recertified", "liar: rival frame", "liar: message refused",
			"crash: before create", "crash: before write", "crash: before truncate", "crash: before sync",
			"crash: before rename", "crash: before remove", "crash: before syncdir", "crash: during recovery",
			"crash: "+beforeJournal, "crash: "+beforeCertificate, "crash: "+afterCertificate, "crash: with others",
			"crash: "+afterCheckpoint, "crash: with a signed decision unsynced",
			"disk: full", "disk: torn tail", "wormhole: answer lost",
			"snapshot", "started on a pruned log", "transfer: installed", "transfer: false chunk", "transfer: false manifest",
			"admin: add", "admin: remove", "admin: replace", "rejoin without a journal", "restart after a blackout",
			"admin: waiver", "barrier passed")
	})
	// It takes five members to leave room for a liar beside a wrong application.
	t.Run("applications", func(t *testing.T) {
		s := Scenario()
		s.Adversaries, s.Sizes = []string{wrongApplication}, []int{3, 5, 3, 4}
		simtest.Sweep(t, s, 100,
			"state: outvoted", "state: split", "state: diverged", "state: a peer's fetched", "state: rewound", "state: mended",
			"state: mended with the wrong application", "liar: wrong state vouched for")
	})
	// The other sweeps each aim at what only one adversary brings about often.
	for _, aim := range []struct {
		name, adversary string
		seeds           int
		branches        []string
	}{
		// A member may lose synced data or stay away only where the liars leave room
		// for one more fault, so most of that is seen without them.
		{"benign", sim.Honest, 600, []string{
			"crash: and gets an old folder", "disk: bit flipped", "disk: frames mended", "disk: index rebuilt", "admin: rejoin",
		}},
		{"blackouts", blackout, 300, []string{
			"crash: and stays away", "admin: waiver", "admin: second waiver", "admin: folder emptied",
			"restart: decision abandoned", "restart: member left out",
			"disk: all on wrong folders", "disk: lost in a blackout", "doubt: ended",
		}},
		{"restarts", falseRestart, 300, []string{
			"admin: waiver", "restart: latch released", "liar: false restart", "liar: forged restart", "liar: waiver replayed",
			"liar: withdrew after a latch", "liar: vote a round ahead", "liar: trickle", "liar: unequal lengths",
			"liar: vote shown after a latch", "liar: newcomer shown a hidden vote",
		}},
		{"folders", falseFolder, 100, []string{"disk: all on wrong folders", "liar: false folder"}},
		{"signatures", withheldSignatures, 100, []string{"liar: signatures withheld", "transfer: link broken", "transfer: installed"}},
		{"features", falseSupport, 100, []string{"admin: switch", "admin: switch without all", "liar: forged support", "crash: for an upgrade"}},
		{"manifests", falseManifests, 60, []string{"liar: false manifest signed", "transfer: false manifest"}},
		{"waste", waste, 40, []string{"liar: padding", "liar: junk", "liar: rival batches", "waste: alarm"}},
	} {
		t.Run(aim.name, func(t *testing.T) {
			s := Scenario()
			s.Adversaries, s.Sizes = []string{aim.adversary}, []int{3}
			simtest.Sweep(t, s, aim.seeds, aim.branches...)
		})
	}
}

func TestRepeatable(t *testing.T) { simtest.Repeatable(t, Scenario()) }

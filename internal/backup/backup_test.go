package backup

import (
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/backup/blocks"
	"github.com/pawl-bft/pawl/internal/backup/source"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func TestOnlyWhatIsNewIsRead(t *testing.T) {
	log, folder := newScripted(t), vfs.NewMem()
	mustUpdate(t, folder, log)
	wantRanges(t, holds(t, folder, log), Range{})
	mustUpdate(t, folder, log.decide(5, "a").cosign())
	mustUpdate(t, folder, log)
	outcome := mustUpdate(t, folder, log.decide(2, "b").cosign())
	wantRanges(t, holds(t, folder, log), Range{0, 21, 21})
	if log.read != 21 || outcome.Added != 6 {
		t.Errorf("read %d entries in all, and last added %d", log.read, outcome.Added)
	}
}

func TestALaterCheckpointSealsTheUnsignedEnd(t *testing.T) {
	log, folder := newScripted(t).decide(2, "a").cosign().decide(2, "b"), vfs.NewMem()
	mustUpdate(t, folder, log)
	wantRanges(t, holds(t, folder, log), Range{0, 6, 12})

	// A survivor that lacks the end takes nothing away.
	mustUpdate(t, folder, log.fork().decide(2, "a").cosign().decide(1, "b").cosign())
	wantRanges(t, holds(t, folder, log), Range{0, 9, 12})
	mustUpdate(t, folder, log.decide(1, "c").cosign())
	wantRanges(t, holds(t, folder, log), Range{0, 15, 15})
}

func TestASurvivorThatLagsIsNotAccused(t *testing.T) {
	log, folder := newScripted(t).decide(3, "a").cosign(), vfs.NewMem()
	mustUpdate(t, folder, log)
	mustUpdate(t, folder, log.fork())

	lagging := log.fork().decide(1, "a").cosign().decide(1, "a")
	lagging.agreements = []source.Agreement{{Agreement: log.agreement("release", "v2").Agreement}}
	mustUpdate(t, folder, lagging)
	summary := holds(t, folder, log)
	wantRanges(t, summary, Range{0, 9, 9})
	if summary.Agreements != 1 {
		t.Errorf("the backup has %d agreements, where the survivor had one", summary.Agreements)
	}
	if _, err := update(t, folder, log.fork().decide(2, "x").cosign(), Options{}); !errors.Is(err, ErrDiverged) {
		t.Errorf("a survivor with another story: %v", err)
	}
}

func TestALogThatDoesNotExtendTheBackupIsRefused(t *testing.T) {
	log, folder := newScripted(t).decide(3, "a").cosign(), vfs.NewMem()
	mustUpdate(t, folder, log)
	for name, other := range map[string]*scripted{
		"empty":           log.fork(),
		"shorter":         log.fork().decide(2, "a").cosign(),
		"as long":         log.fork().decide(3, "x").cosign(),
		"longer":          log.fork().decide(2, "a").decide(4, "x").cosign(),
		"longer unsigned": log.fork().decide(6, "x"),
	} {
		other.whole = true
		if _, err := update(t, folder, other, Options{}); !errors.Is(err, ErrDiverged) {
			t.Errorf("%s: %v", name, err)
		}
		wantRanges(t, holds(t, folder, log), Range{0, 9, 9})
	}
	if _, err := update(t, folder, newScripted(t), Options{}); !errors.Is(err, ErrOtherCluster) {
		t.Errorf("another cluster: %v", err)
	}
}

func TestPruningLeavesAGapAndTakesASnapshot(t *testing.T) {
	log, folder := newScripted(t).decide(2, "a").cosign(), vfs.NewMem()
	mustUpdate(t, folder, log)
	log.decide(4, "b").cosign().first = 12
	if _, err := update(t, folder, log, Options{}); !errors.Is(err, ErrNoState) {
		t.Fatalf("without a snapshot: %v", err)
	}
	if s := holds(t, folder, log); *s.Restores != (Range{0, 6, 6}) {
		t.Fatalf("without a snapshot it restores %v", *s.Restores)
	}

	// The newest offers are one that nobody serves, and one that too few have signed.
	good := log.snapshot().offers[0]
	unserved := log.decide(1, "c").cosign().snapshot().offers[0]
	delete(log.bodies, 21)
	forged := log.decide(1, "d").cosign().snapshot().offers[0]
	forged.Vouchers = good.Vouchers
	log.offers = []source.Offer{forged, unserved, good, {}}
	mustUpdate(t, folder, log)
	wantRanges(t, holds(t, folder, log), Range{0, 6, 6}, Range{12, 24, 24})
	if names := require.Value(folder.List()); !slices.Contains(names, "state-18") {
		t.Fatalf("the folder holds %v", names)
	}

	// A member that has just installed a snapshot holds no entry at all.
	log.decide(3, "e").cosign().snapshot().first = 33
	mustUpdate(t, folder, log)
	wantRanges(t, holds(t, folder, log), Range{0, 6, 6}, Range{12, 24, 24}, Range{33, 33, 33})
	if names := require.Value(folder.List()); slices.Contains(names, "state-18") {
		t.Errorf("the folder still holds %v", names)
	}
}

func TestAFailureToListAgreementsLeavesTheEntriesRestorable(t *testing.T) {
	log, folder := newScripted(t).decide(3, "a").snapshot().decide(1, "b").cosign(), vfs.NewMem()
	log.first, log.unlisted = 6, errors.New("they are too many")
	if _, err := update(t, folder, log, Options{}); !errors.Is(err, log.unlisted) {
		t.Errorf("the failure is reported as %v", err)
	}
	wantRanges(t, holds(t, folder, log), Range{6, 12, 12})
}

func TestAStartInsideABatch(t *testing.T) {
	log, folder := newScripted(t).decide(3, "a").cosign().snapshot(), vfs.NewMem()
	require.Value(update(t, folder, log, Options{From: 4}))
	wantRanges(t, holds(t, folder, log), Range{4, 9, 9})
}

func TestWhoseWordAnAgreementTakes(t *testing.T) {
	log, folder := newScripted(t), vfs.NewMem()
	lone := func(name, decision string) source.Agreement {
		a := log.agreement(name, decision)
		delete(a.Signatures, 2)
		return a
	}
	run := func(signers int, heard []source.Agreement, disputed int, want string) {
		t.Helper()
		log.signers, log.agreements = signers, heard
		outcome := mustUpdate(t, folder, log)
		b := require.Value(Open(t.Context(), folder, nil, quietly))
		defer b.Close()
		var got []string
		for _, a := range b.agreements {
			got = append(got, a.Name+"="+a.Decision+strings.Repeat("!", len(a.Signatures)/2))
		}
		if strings.Join(got, " ") != want || outcome.Disputed != disputed {
			t.Fatalf("kept %q and left out %d, want %q and %d", got, outcome.Disputed, want, disputed)
		}
	}
	run(3, []source.Agreement{lone("a", "false"), log.agreement("a", "1"), lone("invented", "x")}, 1, "a=1!")
	run(1, []source.Agreement{lone("a", "false"), lone("b", "false"), lone("c", "3")}, 0, "a=1! b=false c=3")
	run(2, []source.Agreement{log.agreement("b", "2")}, 0, "a=1! b=2! c=3")
}

// varied returns a backup with a gap, a snapshot, an unsigned end and an agreement.
func varied(t *testing.T) (*scripted, *vfs.Mem) {
	log, folder := newScripted(t).decide(1, "a").cosign(), vfs.NewMem()
	mustUpdate(t, folder, log)
	log.decide(2, "b").snapshot().decide(2, "c").cosign().decide(1, "d").first = 6
	log.signers, log.agreements = 2, []source.Agreement{log.agreement("name", "value")}
	mustUpdate(t, folder, log)
	wantRanges(t, holds(t, folder, log), Range{0, 3, 3}, Range{6, 15, 18})
	return log, folder
}

func TestWhatALiarAloneClaimedGoesOnceAllMembersAnswer(t *testing.T) {
	log, folder := newScripted(t), vfs.NewMem()
	genuine := log.agreement("release", "v2")
	log.agreements, log.signers = []source.Agreement{genuine}, 3
	mustUpdate(t, folder, log)
	log.agreements, log.signers = []source.Agreement{{Agreement: log.agreement("made up", "v").Agreement}}, 1
	mustUpdate(t, folder, log)

	log.agreements = nil
	for _, c := range []struct{ signers, unvouched int }{{0, 1}, {2, 1}, {3, 0}} {
		log.signers = c.signers
		mustUpdate(t, folder, log)
		if s := holds(t, folder, log); s.Unvouched != c.unvouched || s.Agreements != 1+c.unvouched {
			t.Errorf("after %d members have answered, %d of %d agreements are on somebody's word", c.signers, s.Unvouched, s.Agreements)
		}
	}
}

func TestDamageIsNamed(t *testing.T) {
	log, sound := varied(t)
	for _, name := range require.Value(sound.List()) {
		content := readFile(sound, name)
		check := func(how string, damage func(*vfs.Mem)) {
			folder := sound.Clone()
			damage(folder)
			b, err := Open(t.Context(), folder, log.cluster, quietly)
			if err == nil {
				err = b.Summary().Flaw
			}
			if err == nil || !strings.Contains(err.Error(), name) {
				t.Fatalf("%s %s: %v", name, how, err)
			}
		}
		check("removed", func(m *vfs.Mem) { require.NoError(t, m.Remove(name)) })
		check("cut short", func(m *vfs.Mem) { writeFile(t, m, name, content[:len(content)-1]) })
		for i := 0; i < len(content); i += 1 + len(content)/100 {
			flipped := slices.Clone(content)
			flipped[i] ^= 1
			check("with a flipped bit", func(m *vfs.Mem) { writeFile(t, m, name, flipped) })
		}
	}
}

// Whoever tampers can compute every checksum and hash again.
func TestTamperingIsNamed(t *testing.T) {
	log, sound := varied(t)
	rewrite := func(b *Backup, batches ...*atomicbcast.Batch) {
		s := b.last()
		extent, entries, index := blocks.Extent{Start: s.Start, End: s.Start}.Append(batches)
		s.Extent = extent
		writeFile(t, b.folder, s.entriesFile(), entries)
		writeFile(t, b.folder, s.indexFile(), index)
	}
	kept := log.batches[2:]
	impostor := slices.Clone(kept[3].Bytes())
	impostor[len(impostor)-1]++
	for want, tamper := range map[string]func(*Backup){
		"does not prove its entries": func(b *Backup) { rewrite(b, kept[0], kept[2], kept[1], kept[3]) },
		"entry 18 is signed neither": func(b *Backup) { rewrite(b, append(slices.Clip(kept), log.batch(cluster.NewKey(), "new"))...) },
		"entry 15 is signed neither": func(b *Backup) {
			rewrite(b, kept[0], kept[1], kept[2], require.Value(atomicbcast.ParseBatch(impostor)))
		},
		"the checkpoint in":             func(b *Backup) { b.last().signed = 18 },
		"did not sign its decision":     func(b *Backup) { b.agreements[0].Decision = "other" },
		"too few members vouch":         func(b *Backup) { b.state.Length--; b.state.offer.Manifest = b.state.Bytes() },
		"are not those of the snapshot": func(b *Backup) { b.state.offer = log.fork().decide(3, "x").snapshot().offers[0] },
	} {
		folder := sound.Clone()
		b := require.Value(Open(t.Context(), folder, nil, quietly))
		tamper(b)
		require.NoError(t, errors.Join(b.commit(), b.Close()))
		if _, err := Open(t.Context(), folder, log.cluster, quietly); diskerr.AsDamage(err) == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want damage that says %q, got %v", want, err)
		}
	}
}

func TestALaterVersionIsNotCalledDamaged(t *testing.T) {
	folder := vfs.NewMem()
	require.NoError(t, twin.Write(folder, manifestFile, []byte(manifestTag+"\x02")))
	if _, err := Open(t.Context(), folder, nil, quietly); !errors.Is(err, versionError(2)) {
		t.Fatal(err)
	}
}

func TestEveryFileCallMeetsEveryFault(t *testing.T) {
	log, before := varied(t)
	log.decide(3, "e").snapshot().decide(3, "f").cosign().first = 21
	for fault := range 3 {
		for call, struck := 0, true; struck; call++ {
			folder, calls, random := before.Clone(), 0, rand.New(rand.NewPCG(uint64(call), 0))
			folder.SetHook(func(op vfs.Op, _ string) error {
				calls++
				switch {
				case fault == 0 && calls == call+1:
					folder.Kill()
				case fault == 1 && calls == call+1:
					folder.Crash(random)
				case fault == 2 && calls > call && (op == vfs.OpWrite || op == vfs.OpSync && calls == call+1):
					return syscall.ENOSPC
				}
				return nil
			})
			_, _ = update(t, folder, log, Options{}) // Whatever became of it, the folder must be sound.
			struck = calls > call
			folder.SetHook(nil)
			if s := holds(t, folder, log); s.Restores == nil || s.Restores.End < 18 {
				t.Fatalf("after fault %d at call %d it restores %v", fault, call, s.Restores)
			}
			mustUpdate(t, folder, log)
			folder.Crash(nil)
			wantRanges(t, holds(t, folder, log), Range{0, 3, 3}, Range{6, 15, 18}, Range{21, 36, 36})
		}
	}
}

// The folder was written by the first release that made backups, and must never change.
// PAWL_WRITE_FORMAT=1 writes one where there is none.
func TestFormat1StillOpens(t *testing.T) {
	const path = "testdata/format1"
	if _, err := os.Stat(path); err != nil && os.Getenv("PAWL_WRITE_FORMAT") != "" {
		_, made := varied(t)
		for _, name := range require.Value(made.List()) {
			writeFile(t, require.Value(vfs.Dir(path)), name, readFile(made, name))
		}
	}
	b := require.Value(Open(t.Context(), require.Value(vfs.ReadOnlyDir(path)), nil, quietly))
	defer b.Close()
	s := b.Summary()
	wantRanges(t, s, Range{0, 3, 3}, Range{6, 15, 18})
	if s.Agreements != 1 || s.Unvouched != 0 || s.Flaw != nil {
		t.Errorf("it holds %+v", s)
	}
}

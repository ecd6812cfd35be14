package store

import (
	"errors"
	"math/rand/v2"
	"testing"

	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// withSnapshots returns a member that has snapshots at instances 10, 20 and 30, of which
// the last has no vouchers.
func withSnapshots(t *testing.T) (*member, *vfs.Mem) {
	mem := vfs.NewMem()
	m := started(t, mem)
	require.NoError(t, errors.Join(m.snapshot(10), m.snapshot(20), m.snapshot(30), m.sync()))
	require.NoError(t, m.folder.Remove(folder.Name(folder.Vouchers, 30)))
	m.vouched = 20
	return m, mem
}

func TestReadOnlyStoreReadsAllAndWritesNothing(t *testing.T) {
	m, mem := withSnapshots(t)
	require.NoError(t, errors.Join(m.apply(33), m.sync()))
	mem.Kill()
	mem.SetHook(func(op vfs.Op, name string) error {
		t.Errorf("%s %s", op, name)
		return ErrNoSpace
	})
	defer mem.SetHook(nil)
	o := tinyOptions()
	o.ReadOnly = true
	s, report, err := Open(mem, o)
	require.NoError(t, err)
	if f, err := s.Frame(own, 33); err != nil || !sameFrame(f, frameAt(own, 33)) || report.Snapshot.Instance != 30 {
		t.Errorf("the last frame reads as %+v, %v, after snapshot %d", f, err, report.Snapshot.Instance)
	}
	next := runAt(s.Size())
	require.NoError(t, errors.Join(s.AppendRun(next), s.AppendCheckpoint(noteAt(33))))
	if run, err := s.RunAt(next.First); err != nil || run != next {
		t.Errorf("a replayed run reads as %+v, %v", run, err)
	}
	require.NoError(t, s.Close())
}

func TestPruningFreesWhatWasPromised(t *testing.T) {
	for _, wanted := range []int64{1, 2000, 5000} {
		m, mem := withSnapshots(t)
		keepFrom, err := m.PruneToFree(wanted)
		if err != nil || keepFrom == 0 || keepFrom > 20*perInstance {
			t.Fatalf("to free %d bytes, the log is to start at %d: %v", wanted, keepFrom, err)
		}
		before := bytesIn(t, mem)
		require.NoError(t, m.Prune(keepFrom, 20))
		if freed := before - bytesIn(t, mem); int64(freed) < wanted {
			t.Errorf("%d bytes were freed, not %d", freed, wanted)
		}
		if keepFrom, err := m.PruneToFree(int64(before)); err != nil || keepFrom != 0 {
			t.Errorf("pruning to %d is to free the whole folder: %v", keepFrom, err)
		}
	}
}

func TestPruneFullMakesItsOwnRoomAndSurvivesAPowerCut(t *testing.T) {
	for cutAt, finished := 1, false; !finished; cutAt++ {
		m, mem := withSnapshots(t)
		require.NoError(t, m.Close())
		m.mayPrune = 20
		calls, freed := 0, false
		mem.SetHook(func(op vfs.Op, _ string) error {
			calls++
			freed = freed || op == vfs.OpRemove
			if calls == cutAt {
				mem.Crash(rand.New(rand.NewPCG(uint64(cutAt), 0)))
			} else if op == vfs.OpWrite && !freed {
				return ErrNoSpace
			}
			return nil
		})
		err := PruneFull(mem, tinyOptions(), 1000)
		mem.SetHook(nil)
		finished = calls < cutAt
		require.NoError(t, m.recover())
		if finished && (err != nil || m.Base().Instance != 20) {
			t.Errorf("the log starts at instance %d, not at the last with vouchers: %v", m.Base().Instance, err)
		}
	}
}

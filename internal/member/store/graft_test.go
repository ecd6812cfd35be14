package store

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// diverged returns a member at instance 10. Its snapshot of instance 2 is right, and those
// of 4, 6 and 8 are wrong. That of 4 has lost its body.
func diverged(t *testing.T, mem *vfs.Mem, pruned bool) *member {
	t.Helper()
	m := started(t, mem)
	require.NoError(t, m.snapshot(2))
	if pruned {
		require.NoError(t, m.prune(2))
	}
	for k := uint64(4); k <= 8; k += 2 {
		require.NoError(t, m.apply(k))
		w := require.Value(m.CreateSnapshot())
		require.Value(w.Write([]byte("wrong")))
		require.Value(w.Finish(manifestAt(k).SnapshotInfo))
		require.NoError(t, errors.Join(w.Commit(), m.SetVouchers(k, []byte("its own"))))
	}
	require.NoError(t, errors.Join(m.DropSnapshots(6), m.apply(10), m.sync()))
	return m
}

func (m *member) graft(k uint64) error {
	t, err := m.BeginGraft(manifestAt(k))
	if err != nil {
		return err
	}
	chunks := slices.Collect(slices.Chunk(bodyAt(k), testChunk))
	for _, i := range t.Missing() {
		if err := t.PutChunk(i, chunks[i]); err != nil {
			return err
		}
	}
	return t.Graft(noteAt(k))
}

func TestAGraftKeepsTheLogThroughAPowerCutAtEachCall(t *testing.T) {
	for _, pruned := range []bool{false, true} {
		for _, k := range []uint64{3, 6, 10} {
			t.Run(fmt.Sprintf("instance %d, pruned %v", k, pruned), func(t *testing.T) {
				for calls := 0; graftUntil(t, calls, k, pruned); calls++ {
				}
			})
		}
	}
}

// graftUntil cuts the power after that many calls, and reports whether there were as many.
func graftUntil(t *testing.T, calls int, k uint64, pruned bool) (cut bool) {
	mem, random := vfs.NewMem(), rand.New(rand.NewPCG(k, uint64(calls)))
	m, left := diverged(t, mem, pruned), calls
	mem.SetHook(func(vfs.Op, string) error {
		left--
		if left < 0 {
			return fs.ErrClosed
		}
		return nil
	})
	cut = m.graft(k) != nil
	mem.Crash(random)
	mem.SetHook(nil)
	require.NoError(t, m.open())
	if m.report.Stranded || len(m.report.Damage) > 0 {
		t.Fatalf("after %d calls, the report is %+v", calls, m.report)
	}
	if cut {
		require.NoError(t, inOrder(func() error { return m.apply(10) }, func() error { return m.graft(k) }, m.reopen))
	}
	if m.applied != k {
		t.Fatalf("after %d calls, it starts from instance %d", calls, m.applied)
	}
	require.NoError(t, errors.Join(m.verifyEntries(), m.apply(10), m.verifyEntries(), m.verifyFrames(m.mustPrune)))
	if got := require.Value(m.Manifest(k)); got.Sum() != manifestAt(k).Sum() || string(require.Value(m.Vouchers(k))) != string(noteAt(k)) {
		t.Fatalf("after %d calls, its snapshot is %+v", calls, got)
	}
	if _, err := m.Vouchers(8); !errors.Is(err, ErrNotHeld) {
		t.Fatalf("after %d calls, the vouchers of a wrong snapshot are left: %v", calls, err)
	}
	m.committed = k
	require.NoError(t, errors.Join(m.snapshot(12), m.prune(12), m.reopen(), m.verify(), m.Close()))
	mustBeClean(t, mem)
	return cut
}

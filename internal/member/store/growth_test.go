package store

import (
	"errors"
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/index"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func bytesIn(t *testing.T, fs vfs.FS) (size int) {
	for _, name := range namesOf(t, fs, "") {
		size += len(contents(t, fs, name))
	}
	return size
}

// The convict's frame, which is never covered, must not hold pruning back.
func TestDiskStaysFlatUnderPruning(t *testing.T) {
	mem := vfs.NewMem()
	m := started(t, mem)
	var early int
	for k := uint64(20); k <= 2000; k += 20 {
		require.NoError(t, errors.Join(m.snapshot(k), m.prune(k-20)))
		if k == 200 {
			early = bytesIn(t, mem)
		}
	}
	if late := bytesIn(t, mem); late > early*11/10 {
		t.Errorf("the folder grew from %d to %d bytes", early, late)
	}
	if _, err := m.RunAt(m.firstIndex() - 1); !errors.Is(err, ErrPruned) {
		t.Errorf("a pruned entry reads as %v", err)
	}
	if _, err := m.Hash(1, m.firstIndex()/2-index.KeptNodes); err != nil {
		t.Errorf("the nodes left of the first entry are gone: %v", err)
	}
	if _, err := m.Hash(1, 0); !errors.Is(err, ErrPruned) {
		t.Errorf("a pruned node reads as %v", err)
	}
	require.NoError(t, errors.Join(m.Close(), m.recover()))
	if string(m.Base().Frontier) != string(noteAt(1980)) {
		t.Errorf("base %+v", m.Base())
	}
}

func TestStartUpAndOpenFilesStayFlatWithoutPruning(t *testing.T) {
	w := &watched{FS: vfs.NewMem()}
	m := started(t, w)
	readByOpen := func(k uint64) int {
		require.NoError(t, errors.Join(m.snapshot(k), m.verify()))
		if w.open > folder.MaxOpenFiles+2 {
			t.Errorf("%d files are open", w.open)
		}
		require.NoError(t, m.Close())
		if w.open != 0 {
			t.Errorf("%d files stay open after Close", w.open)
		}
		w.read = 0
		require.NoError(t, m.open())
		return w.read
	}
	if early, late := readByOpen(100), readByOpen(1000); late > early*3/2 {
		t.Errorf("Open read %d bytes, then %d", early, late)
	}
}

func TestOldInventoriesAreThinnedToOneASegment(t *testing.T) {
	m := newMember(vfs.NewMem())
	m.options.SegmentSize = 32 << 10
	require.NoError(t, m.open())
	const last = denseInventories + 150
	for k := uint64(1); k <= last; k++ {
		require.NoError(t, errors.Join(m.snapshot(k), m.DropSnapshots(k-1)))
	}
	inventories, segments := len(namesOf(t, m.fs, folder.Inventory)), len(namesOf(t, m.fs, folder.Segment))
	if inventories > denseInventories+segments || len(namesOf(t, m.fs, folder.Body)) != 2 || len(namesOf(t, m.fs, folder.Vouchers)) != 2 {
		t.Errorf("%d inventories, %d segments, snapshots %v", inventories, segments, m.Snapshots())
	}
	require.NoError(t, m.Prune(140*perInstance, last))
	if m.Base().Instance < 70 || m.Base().Instance > 140 {
		t.Errorf("pruned to %d", m.Base().Instance)
	}
	require.NoError(t, m.Prune(last*perInstance, 300))
	if m.Base().Instance != 300 {
		t.Errorf("pruned to %d", m.Base().Instance)
	}
}

func TestOnlyAStreamThatLeftTheCutIsFinished(t *testing.T) {
	m := started(t, vfs.NewMem())
	const newcomer = 50
	require.NoError(t, errors.Join(m.AppendFrame(frameAt(newcomer, 1)), m.snapshot(2), m.reopen(), m.apply(9)))
	info := manifestAt(9).SnapshotInfo
	delete(info.Cut, convict)
	w, err := m.CreateSnapshot()
	require.NoError(t, err)
	_, err = w.Finish(info)
	require.NoError(t, errors.Join(err, w.Commit(), m.prune(9), m.reopen()))
	if _, err := m.Frame(convict, 1); !errors.Is(err, ErrPruned) {
		t.Errorf("the finished stream reads as %v", err)
	}
	if _, err := m.Frame(newcomer, 1); err != nil {
		t.Errorf("the new stream reads as %v", err)
	}
}

// A replay from far back takes snapshots with most of the log still ahead.
func TestPruningFarBehindAStreamKeepsIt(t *testing.T) {
	m := newMember(vfs.NewMem())
	m.options.SegmentSize, m.options.IndexSlots = 64<<10, 1000
	require.NoError(t, m.open())
	for k := range uint64(index.MaxUncovered + 10) {
		require.NoError(t, m.AppendFrame(Frame{Stream: 2, Position: k + 1}))
	}
	require.NoError(t, errors.Join(m.snapshot(2), m.prune(2), m.Close()))
	mustBeClean(t, m.fs)
}

func TestTransferResumesAndVerifies(t *testing.T) {
	mem := vfs.NewMem()
	m := started(t, mem)
	require.NoError(t, errors.Join(m.apply(3), m.receive(22), m.AppendDraft(own, 23, frameAt(own, 23).Payload)))
	begin := func(k uint64, missing ...int) *Transfer {
		t.Helper()
		transfer, err := m.BeginTransfer(manifestAt(k))
		if err != nil || !slices.Equal(transfer.Missing(), missing) {
			t.Fatalf("missing %v, want %v (%v)", transfer.Missing(), missing, err)
		}
		return transfer
	}
	chunks := slices.Collect(slices.Chunk(bodyAt(10), testChunk))
	first := begin(10, 0, 1, 2)
	for _, err := range []error{first.PutChunk(0, chunks[1]), first.PutChunk(3, chunks[0]), first.PutChunk(-1, nil), first.PutChunk(0, chunks[0][1:])} {
		if !errors.Is(err, ErrBadChunk) {
			t.Errorf("a false chunk got %v", err)
		}
	}
	require.NoError(t, errors.Join(first.PutChunk(0, chunks[0]), first.PutChunk(2, chunks[2])))
	if first.Install(false) == nil {
		t.Fatal("installed with a chunk missing")
	}
	mem.Kill()
	require.NoError(t, m.open())
	resumed := begin(10, 1)
	begin(20, 1, 2) // the first chunk is the same in both
	if resumed.PutChunk(1, chunks[1]) == nil {
		t.Error("an ended transfer took a chunk")
	}

	require.NoError(t, errors.Join(m.SetVouchers(20, noteAt(20)), m.install(20, true)))
	m.vouched = 20
	require.NoError(t, m.verify())
	drafts, err := m.Drafts(own)
	if err != nil || len(drafts) != 1 || m.LastPosition(2) != 22 || m.FirstPosition(2) != 21 || m.Checkpoint() == nil {
		t.Fatalf("drafts %v, frames %d to %d (%v)", drafts, m.FirstPosition(2), m.LastPosition(2), err)
	}
	if len(namesOf(t, mem, "aside-00000020-log-")) == 0 {
		t.Errorf("nothing was kept aside: %v", namesOf(t, mem, ""))
	}

	begin(24, 1, 2) // the member's own snapshot has the first chunk
	require.NoError(t, errors.Join(m.snapshot(25), m.DropSnapshots(25)))
	if len(namesOf(t, mem, folder.Transfer)) > 0 {
		t.Error("an overtaken transfer stays on disk")
	}
	if got := m.Snapshots(); !slices.Equal(got, []uint64{20, 25}) {
		t.Errorf("snapshots %v, want the base and the latest", got)
	}
}

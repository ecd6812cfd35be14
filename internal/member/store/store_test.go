package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func realDir(t testing.TB) vfs.FS {
	t.Helper()
	dir, err := vfs.Dir(t.TempDir())
	require.NoError(t, err)
	return dir
}

func TestPayloadsComeBackFromARealDisk(t *testing.T) {
	dir := realDir(t)
	s, report, err := Open(dir, Options{SegmentSize: 4 << 20})
	if err != nil || !report.Fresh {
		t.Fatalf("report %+v (%v)", report, err)
	}
	var frames []Frame
	for i, size := range []int{0, 1, wal.MaxJoined, wal.MaxJoined + 1, 8 << 20, 5} {
		f := Frame{Stream: folder.MaxStream, Position: uint64(i + 1), Payload: make([]byte, size), Certificate: make([]byte, MaxCertificateSize*(i%2))}
		_, _ = rand.NewChaCha8([32]byte{byte(i)}).Read(f.Payload)
		require.NoError(t, s.AppendFrame(f))
		frames = append(frames, f)
	}
	require.NoError(t, s.Close())
	mustBeClean(t, dir)
	s, report, err = Open(dir, Options{})
	if err != nil || report.Fresh || report.TornBytes != 0 || len(report.Damage) != 0 {
		t.Fatalf("report %+v (%v)", report, err)
	}
	for _, want := range frames {
		if f, err := s.Frame(folder.MaxStream, want.Position); err != nil || !sameFrame(f, want) {
			t.Errorf("frame of %d bytes came back wrong (%v)", len(want.Payload), err)
		}
	}
	require.NoError(t, s.Close())
}

func TestOpenRefuses(t *testing.T) {
	dir := realDir(t)
	m := started(t, dir)
	require.NoError(t, m.apply(1))
	if _, _, err := Open(dir, tinyOptions()); !errors.Is(err, vfs.ErrLocked) {
		t.Errorf("a second opener got %v", err)
	}
	if _, err := Check(dir); !errors.Is(err, vfs.ErrLocked) {
		t.Errorf("Check of an open folder got %v", err)
	}
	require.NoError(t, errors.Join(m.sync(), m.Close()))

	otherCluster, otherMember := tinyOptions(), tinyOptions()
	otherCluster.Cluster[31]++
	otherMember.Member++
	for _, o := range []Options{otherCluster, otherMember} {
		if _, _, err := Open(dir, o); !errors.Is(err, ErrForeign) {
			t.Errorf("another's folder got %v", err)
		}
	}
	for _, o := range []Options{{SegmentSize: -1}, {SegmentSize: 2 << 30}, {IndexSlots: -1}, {ChunkSize: MaxChunkSize + 1}, {Member: -1}} {
		if _, _, err := Open(vfs.NewMem(), o); err == nil {
			t.Errorf("options %+v were accepted", o)
		}
	}

	sound := contents(t, dir, folder.Meta)
	future := slices.Clone(sound[:len(sound)/2-4])
	future[7] = folder.FormatVersion + 1
	future = binary.BigEndian.AppendUint32(future, folder.Checksum(folder.Checksum(0, []byte(folder.Meta)), future))
	overwrite(t, dir, folder.Meta, append(future, future...))
	if _, _, err := Open(dir, tinyOptions()); !errors.Is(err, ErrForeign) {
		t.Errorf("a later format got %v", err)
	}
	overwrite(t, dir, folder.Meta, sound)
	require.NoError(t, m.recover())
}

func TestBadCallsAreRefusedAndHarmNothing(t *testing.T) {
	m := started(t, vfs.NewMem())
	require.NoError(t, m.snapshot(2))
	finish := func(info SnapshotInfo) error {
		w, err := m.CreateSnapshot()
		require.NoError(t, err)
		defer w.Abort()
		_, err = w.Finish(info)
		return err
	}
	_, stale := m.BeginTransfer(manifestAt(1))
	_, malformed := m.BeginTransfer(Manifest{SnapshotInfo: SnapshotInfo{Instance: 9}, Length: 9, ChunkSize: 1})
	for name, err := range map[string]error{
		"stream 0":           m.AppendFrame(Frame{Position: 1}),
		"position 0":         m.AppendFrame(Frame{Stream: 2}),
		"vast hole":          m.AppendFrame(Frame{Stream: 2, Position: 1 << 40}),
		"long certificate":   m.AppendFrame(Frame{Stream: 3, Position: 1, Certificate: make([]byte, MaxCertificateSize+1)}),
		"long payload":       m.AppendDraft(3, 1, make([]byte, MaxPayloadSize+1)),
		"draft of a frame":   m.AppendDraft(own, 1, nil),
		"seal of no draft":   m.Seal(own, 5, nil),
		"mend past the end":  m.Mend(frameAt(2, 9)),
		"run after a gap":    m.AppendRun(runAt(m.Size() + 2)),
		"empty run":          m.AppendRun(Run{First: m.Size()}),
		"negative run":       m.AppendRun(Run{First: m.Size(), Count: 1, Offset: -1}),
		"hash after a gap":   m.AppendHash(1, 99, [32]byte{}),
		"level 64":           m.AppendHash(64, 0, [32]byte{}),
		"snapshot too short": finish(SnapshotInfo{Instance: 3, Size: 1}),
		"cut too far":        finish(SnapshotInfo{Instance: 3, Size: m.Size(), Cut: map[int]uint64{2: 99}}),
		"cut of stream 0":    finish(SnapshotInfo{Instance: 3, Size: m.Size(), Cut: map[int]uint64{0: 0}}),
		"empty vouchers":     m.SetVouchers(2, nil),
		"stale transfer":     stale,
		"malformed transfer": malformed,
	} {
		if err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	if temps := namesOf(t, m.fs, folder.Temp); len(temps) > 0 {
		t.Errorf("Abort left %v", temps)
	}
	require.NoError(t, errors.Join(m.Err(), m.verify(), m.Close(), m.Close()))
	if _, err := m.Frame(2, 1); !errors.Is(err, ErrClosed) {
		t.Errorf("a read after Close got %v", err)
	}
}

func TestHolesAndSecondCopies(t *testing.T) {
	mem := vfs.NewMem()
	m := started(t, mem)
	require.NoError(t, errors.Join(m.AppendFrame(frameAt(3, 1)), m.AppendFrame(frameAt(3, 4)), m.snapshot(1), m.reopen()))
	if _, err := m.Frame(3, 3); diskerr.AsDamage(err) == nil || diskerr.AsDamage(err).Position != 3 || diskerr.AsDamage(err).Derived {
		t.Fatalf("a hole reads as %v", err)
	}
	named, err := m.mendAll()
	if err != nil || len(named) != 1 || named[0].Position != 2 || named[0].Count != 2 {
		t.Fatalf("scrub named %v (%v)", named, err)
	}
	require.NoError(t, m.verify())

	end := m.log.End()
	require.NoError(t, m.AppendFrame(frameAt(3, 1)))
	if m.log.End() != end {
		t.Error("an equal frame was written again")
	}
	other := frameAt(3, 1)
	other.Certificate = []byte("signed again")
	require.NoError(t, errors.Join(m.AppendFrame(other), m.indexes.Flush(), m.indexes.Sync()))
	mem.Crash(nil)
	require.NoError(t, m.open())
	if f, err := m.Frame(3, 1); err != nil || !sameFrame(f, other) {
		t.Fatalf("the replaced frame is %+v (%v)", f, err)
	}
}

func TestDraftsAndSeals(t *testing.T) {
	m := started(t, vfs.NewMem())
	want := func(payloads ...string) {
		t.Helper()
		for range 2 {
			drafts, err := m.Drafts(9)
			if err != nil || !slices.EqualFunc(drafts, payloads, func(f Frame, p string) bool { return string(f.Payload) == p }) {
				t.Fatalf("drafts %v, want %v (%v)", drafts, payloads, err)
			}
			require.NoError(t, m.reopen())
		}
	}
	require.NoError(t, errors.Join(m.AppendDraft(9, 1, []byte("old")), m.AppendDraft(9, 1, []byte("new")), m.AppendDraft(9, 2, []byte("next"))))
	require.NoError(t, errors.Join(m.snapshot(20), m.prune(20)))
	want("old", "new", "next")
	require.NoError(t, m.Seal(9, 1, []byte("certificate")))
	want("next")
	require.NoError(t, errors.Join(m.snapshot(30), m.prune(30)))
	if f, err := m.Frame(9, 1); err != nil || string(f.Payload) != "new" || string(f.Certificate) != "certificate" {
		t.Fatalf("sealed %+v (%v)", f, err)
	}
	require.NoError(t, m.AppendFrame(frameAt(9, 2)))
	want()
}

func TestOpenOnAFullDiskLosesNothing(t *testing.T) {
	mem := vfs.NewMem()
	m := started(t, mem)
	require.NoError(t, errors.Join(m.snapshot(2), m.sync(), m.apply(4)))
	mem.SetHook(func(op vfs.Op, _ string) error {
		if op == vfs.OpWrite || op == vfs.OpCreate {
			return syscall.ENOSPC
		}
		return nil
	})
	if err := m.apply(5); !errors.Is(err, ErrNoSpace) {
		t.Fatalf("a write got %v", err)
	}
	if _, err := m.Frame(2, 1); err != nil {
		t.Fatalf("reads stopped too: %v", err)
	}
	require.NoError(t, m.Close())
	for range 3 {
		if err := m.open(); !errors.Is(err, ErrNoSpace) {
			t.Fatalf("Open got %v", err)
		}
	}
	mem.SetHook(nil)
	require.NoError(t, m.recover())
}

// The hook runs inside each sync, so this would hang if the writer waited.
func TestTheWriterDoesNotWaitForSyncs(t *testing.T) {
	mem := vfs.NewMem()
	m := started(t, mem)
	require.NoError(t, m.apply(2))
	w, err := m.finish()
	require.NoError(t, err)
	syncs, inside := uint64(0), false
	mem.SetHook(func(op vfs.Op, _ string) error {
		if op != vfs.OpSync && op != vfs.OpSyncDir {
			return nil
		}
		if inside {
			t.Fatal("an append synced")
		}
		inside = true
		defer func() { inside = false }()
		syncs++
		return m.AppendFrame(Frame{Stream: 9, Position: syncs, Payload: make([]byte, 400)})
	})
	require.NoError(t, errors.Join(w.Commit(), m.Prune(12, 2)))
	mem.SetHook(nil)
	if syncs < 5 || m.LastPosition(9) != syncs {
		t.Fatalf("%d appends during %d syncs", m.LastPosition(9), syncs)
	}
}

func TestASmallAppendCostsOneSync(t *testing.T) {
	mem := vfs.NewMem()
	m := started(t, mem)
	require.NoError(t, errors.Join(m.AppendFrame(frameAt(2, 1)), m.Sync()))
	var calls []string
	mem.SetHook(func(op vfs.Op, name string) error { calls = append(calls, string(op)+" "+name); return nil })
	require.NoError(t, errors.Join(m.AppendFrame(frameAt(2, 2)), m.Sync(), m.Sync()))
	if want := []string{"write log-00000001", "sync log-00000001", "write mark"}; !slices.Equal(calls, want) {
		t.Fatalf("calls %q, want %q", calls, want)
	}
}

func TestReadersRaceTheWriterAndPruning(t *testing.T) {
	m := started(t, realDir(t))
	s := m.Store
	var done atomic.Bool
	var background, commits sync.WaitGroup
	repeat := func(task func() error) {
		background.Go(func() {
			for !done.Load() {
				if err := task(); err != nil && !errors.Is(err, ErrPruned) && !errors.Is(err, ErrNotHeld) {
					t.Error(err)
					return
				}
			}
		})
	}
	repeat(s.Sync)
	repeat(func() error {
		for _, err := range s.Scrub() {
			if err != nil {
				return err
			}
		}
		return nil
	})
	repeat(func() error {
		for i := s.Base().Size; i < s.Size(); i += 2 {
			r, err := s.RunAt(i)
			if err != nil {
				return err
			}
			f, err := s.Frame(r.Stream, r.Position)
			if err != nil {
				return err
			}
			if r != runAt(i) || !sameFrame(f, frameAt(r.Stream, r.Position)) {
				return fmt.Errorf("read %+v and %+v", r, f)
			}
		}
		return nil
	})
	for k := uint64(5); k <= 150; k += 5 {
		require.NoError(t, m.apply(k))
		w, err := m.finish()
		require.NoError(t, err)
		commits.Go(func() {
			if err := errors.Join(w.Commit(), s.DropSnapshots(k), s.Prune((k-5)*perInstance, k)); err != nil {
				t.Error(err)
			}
		})
	}
	commits.Wait()
	done.Store(true)
	background.Wait()
	m.mayPrune = 145
	require.NoError(t, errors.Join(m.verify(), m.Close()))
	mustBeClean(t, m.fs)
}

// watched counts what a store asks of a file system, and can spoil a sector.
type watched struct {
	vfs.FS
	open, read int
	unreadable func(name string, from, to int64) bool
}

type watchedFile struct {
	vfs.File
	fs   *watched
	name string
}

func (w *watched) wrap(name string, open func(string) (vfs.File, error)) (vfs.File, error) {
	f, err := open(name)
	if err != nil {
		return nil, err
	}
	w.open++
	return watchedFile{f, w, name}, nil
}

func (w *watched) Open(name string) (vfs.File, error)   { return w.wrap(name, w.FS.Open) }
func (w *watched) Create(name string) (vfs.File, error) { return w.wrap(name, w.FS.Create) }
func (f watchedFile) Close() error                      { f.fs.open--; return f.File.Close() }

func (f watchedFile) ReadAt(b []byte, offset int64) (int, error) {
	if f.fs.unreadable != nil && f.fs.unreadable(f.name, offset, offset+int64(len(b))) {
		return 0, &fs.PathError{Op: "read", Path: f.name, Err: syscall.EIO}
	}
	f.fs.read += len(b)
	return f.File.ReadAt(b, offset)
}

func TestABadSectorCostsOnlyItsFrames(t *testing.T) {
	w := &watched{FS: vfs.NewMem()}
	m := newMember(w)
	m.options.SegmentSize = 1 << 20
	require.NoError(t, m.open())
	require.NoError(t, errors.Join(m.apply(60), m.Close()))
	w.unreadable = func(name string, from, to int64) bool { return name == "log-00000001" && from < 8192 && to > 4096 }
	require.NoError(t, m.open())
	named, err := m.mendAll()
	if err != nil || len(named) == 0 || named[0].Position < 5 || named[0].Count > 15 {
		t.Fatalf("scrub named %v (%v)", named, err)
	}
	require.NoError(t, errors.Join(m.apply(60), m.verify(), m.Close()))
	mustBeClean(t, w)
}

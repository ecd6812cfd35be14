package store

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/index"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// lived returns a closed folder with snapshots at 2 and 4, and a log after them.
func lived(t testing.TB, fs vfs.FS, pruned bool) *member {
	t.Helper()
	m := started(t, fs)
	require.NoError(t, errors.Join(m.snapshot(2), m.snapshot(4), m.apply(6)))
	if pruned {
		require.NoError(t, m.prune(2))
	}
	require.NoError(t, errors.Join(m.AppendDraft(own, 8, frameAt(own, 8).Payload), m.sync(), m.Close()))
	return m
}

// on returns a member with the same past, on another copy of its folder.
func (m *member) on(fs vfs.FS) *member {
	c := newMember(fs)
	c.mustPrune, c.mayPrune = m.mustPrune, m.mayPrune
	return c
}

// servesNoLie reads everything. Errors are fine; wrong data is not.
func (m *member) servesNoLie() error {
	for _, stream := range m.Streams() {
		for k := m.FirstPosition(stream); k <= m.LastPosition(stream); k++ {
			if f, err := m.Frame(stream, k); diskerr.AsDamage(err) == nil && !sameFrame(f, frameAt(stream, k)) {
				return fmt.Errorf("frame %d/%d is %+v (%w)", stream, k, f, err)
			}
		}
	}
	for i := m.firstIndex(); i < m.Size(); i += 2 {
		if r, err := m.RunAt(i); diskerr.AsDamage(err) == nil && r != runAt(i) {
			return fmt.Errorf("run at %d is %+v (%w)", i, r, err)
		}
		if h, err := m.Hash(1, i/2); diskerr.AsDamage(err) == nil && h != hashAt(i/2) {
			return fmt.Errorf("hash %d is %x (%w)", i/2, h, err)
		}
	}
	for _, k := range m.Snapshots() {
		for i, want := range slices.Collect(slices.Chunk(bodyAt(k), testChunk)) {
			if chunk, err := m.ReadChunk(k, i); diskerr.AsDamage(err) == nil && !bytes.Equal(chunk, want) {
				return fmt.Errorf("chunk %d of %d is %q (%w)", i, k, chunk, err)
			}
		}
	}
	if note := m.Checkpoint(); !bytes.HasPrefix(note, []byte("checkpoint 00000")) && note != nil {
		return fmt.Errorf("checkpoint %q", note)
	}
	return nil
}

// heal does what a node does about damage: it mends frames, rebuilds, fetches a
// snapshot if it is stranded, and catches up.
func (m *member) heal() error {
	if err := inOrder(m.open, func() error { return m.servesNoLie() }); err != nil {
		return err
	}
	named, err := m.mendAll()
	if err == nil && slices.ContainsFunc(named, func(d *DamageError) bool { return d.Derived }) {
		m.options.Rebuild = true
		err = m.reopen()
	}
	if err == nil && m.report.Stranded {
		err = m.install(4, false)
	}
	if err != nil {
		return err
	}
	return inOrder(func() error { return m.apply(7) }, m.verify, m.Close)
}

func namesFile(report Report, name string) bool {
	return slices.ContainsFunc(report.Damage, func(d *DamageError) bool { return d.File == name })
}

func TestEveryFlippedByteIsNamedAndNeverServed(t *testing.T) {
	sound := vfs.NewMem()
	past := lived(t, sound, false)
	mustBeClean(t, sound)
	flips := 0
	for _, name := range namesOf(t, sound, "") {
		for offset := range int64(len(contents(t, sound, name))) {
			fs := sound.Clone()
			flip(t, fs, name, offset)
			report, err := Check(fs)
			if err != nil || !namesFile(report, name) && !isSpareSlot(t, name, offset) {
				t.Fatalf("%s at %d: Check found %v (%v)", name, offset, report.Damage, err)
			}
			if err := past.on(fs).heal(); err != nil {
				t.Fatalf("%s at %d: %v", name, offset, err)
			}
			if report, err := Check(fs); err != nil || len(report.Damage) > 0 {
				t.Fatalf("%s at %d: after healing, Check found %v (%v)", name, offset, report.Damage, err)
			}
			flips++
		}
	}
	t.Logf("%d bytes flipped", flips)
}

// isSpareSlot reports whether lived's folder holds nothing of use at a place:
// index slots after its last snapshot, which Open writes again.
func isSpareSlot(t *testing.T, name string, offset int64) bool {
	t.Helper()
	f, _ := folder.ParseName(name)
	return f.Kind == folder.Frames && f.Numbers[1]*5+uint64(offset)/(index.LocationSize+index.SumSize) >= 5
}

func TestEveryFileLostZeroedOrCut(t *testing.T) {
	harms := map[string]func(t *testing.T, fs vfs.FS, name string){
		"removed": func(t *testing.T, fs vfs.FS, name string) { require.NoError(t, fs.Remove(name)) },
		"zeroed": func(t *testing.T, fs vfs.FS, name string) {
			overwrite(t, fs, name, make([]byte, len(contents(t, fs, name))))
		},
		"cut": func(t *testing.T, fs vfs.FS, name string) {
			b := contents(t, fs, name)
			overwrite(t, fs, name, b[:len(b)/3])
		},
	}
	for _, pruned := range []bool{false, true} {
		sound := vfs.NewMem()
		past := lived(t, sound, pruned)
		for harm, inflict := range harms {
			for _, name := range namesOf(t, sound, "") {
				t.Run(fmt.Sprintf("pruned=%t/%s/%s", pruned, harm, name), func(t *testing.T) {
					fs := sound.Clone()
					inflict(t, fs, name)
					report, err := Check(fs)
					require.NoError(t, err)
					if needed := strings.HasPrefix(name, folder.Segment) || name == folder.Meta; needed && !namesFile(report, name) {
						t.Fatalf("Check found %v", report.Damage)
					}
					err = past.on(fs).heal()
					if name == folder.Meta {
						if diskerr.AsDamage(err) == nil {
							t.Fatalf("Open gave %v", err)
						}
						return
					}
					if pruned && (name == folder.Name(folder.Hashes, 1, 0) || name == folder.Name(folder.Hashes, 1, 1) || name == folder.Name(folder.Runs, 1)) {
						return // they reach below the base, where replay cannot
					}
					require.NoError(t, err)
					mustBeClean(t, fs)
				})
			}
		}
	}
}

func TestMendAloneCleansALostSegment(t *testing.T) {
	fs := vfs.NewMem()
	m := lived(t, fs, false)
	require.NoError(t, fs.Remove(folder.Name(folder.Segment, 2)))
	require.NoError(t, m.open())
	mended := 0
	for _, stream := range ordered {
		for k := uint64(1); k <= m.LastPosition(stream); k++ {
			if _, err := m.Frame(stream, k); err != nil {
				if d := diskerr.AsDamage(err); d == nil || d.File != "log-00000002" || d.Stream != stream || d.Position != k {
					t.Fatalf("frame %d/%d: %v", stream, k, err)
				}
				require.NoError(t, m.Mend(frameAt(stream, k)))
				mended++
			}
		}
	}
	require.NoError(t, errors.Join(m.verify(), m.Close()))
	mustBeClean(t, fs)
	if mended < 3 {
		t.Fatalf("only %d frames were lost", mended)
	}
}

func TestTornTailAndDamageAreToldApart(t *testing.T) {
	for _, c := range []struct {
		name    string
		after   func(*member, *vfs.Mem)
		damaged bool
	}{
		{"never synced", func(_ *member, fs *vfs.Mem) { fs.Kill() }, false},
		{"synced, as the stamp says", func(m *member, fs *vfs.Mem) { require.NoError(t, m.Sync()); fs.Kill() }, true},
		{"closed", func(m *member, fs *vfs.Mem) { require.NoError(t, m.Close()); fs.Crash(nil) }, true},
		{"synced, as only a later record says", func(m *member, fs *vfs.Mem) {
			require.NoError(t, errors.Join(m.Sync(), m.AppendCheckpoint(noteAt(1)), m.Sync()))
			fs.Crash(nil)
		}, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			fs := vfs.NewMem()
			m := started(t, fs)
			require.NoError(t, errors.Join(m.AppendFrame(frameAt(2, 1)), m.Sync(), m.AppendFrame(frameAt(2, 2))))
			at := m.where(t, 2, 2)
			c.after(m, fs)
			flip(t, fs, at.File(), at.Offset()+wal.HeaderSize)
			require.NoError(t, m.open())
			_, err := m.Frame(2, 2)
			if c.damaged && (diskerr.AsDamage(err) == nil || len(m.report.Damage) != 1 || m.report.TornBytes != 0) ||
				!c.damaged && (!errors.Is(err, ErrNotHeld) || len(m.report.Damage) != 0 || m.report.TornBytes == 0) {
				t.Fatalf("read gave %v, with report %+v", err, m.report)
			}
		})
	}
}

// Sound records may follow a torn one, in its segment and in later ones. Writing
// the torn one again must not bring them back.
func TestRecordsAfterATornOneStayGone(t *testing.T) {
	for count := uint64(2); count < 20; count++ {
		for torn := uint64(1); torn < count; torn++ {
			fs := vfs.NewMem()
			m := started(t, fs)
			for k := range count {
				require.NoError(t, m.AppendFrame(frameAt(2, k+1)))
			}
			at := m.where(t, 2, torn)
			fs.Kill()
			flip(t, fs, at.File(), at.Offset())
			require.NoError(t, m.open())
			for k := torn; k < count; k++ {
				require.NoError(t, m.AppendFrame(frameAt(2, k)))
			}
			require.NoError(t, m.reopen())
			if m.LastPosition(2) != count-1 || m.report.TornBytes != 0 {
				t.Fatalf("frame %d of %d torn: the stream ends at %d, with report %+v", torn, count, m.LastPosition(2), m.report)
			}
		}
	}
}

func TestResynchronisesAcrossScanWindows(t *testing.T) {
	for size := wal.ScanWindow - wal.HeaderSize - 60; size < wal.ScanWindow-wal.HeaderSize+5; size++ {
		fs := vfs.NewMem()
		m := newMember(fs)
		m.options.SegmentSize = 1 << 20
		require.NoError(t, m.open())
		require.NoError(t, errors.Join(m.AppendFrame(Frame{Stream: 2, Position: 1, Payload: make([]byte, size)}), m.AppendFrame(frameAt(2, 2)), m.Close()))
		flip(t, fs, folder.Name(folder.Segment, 1), 0)
		require.NoError(t, m.open())
		if f, err := m.Frame(2, 2); err != nil || !sameFrame(f, frameAt(2, 2)) {
			t.Fatalf("after a payload of %d: %v", size, err)
		}
	}
}

func TestRebuildNeedsNoPeer(t *testing.T) {
	fs := vfs.NewMem()
	m := lived(t, fs, false)
	flip(t, fs, folder.Name(folder.Frames, own, 0), 3)
	flip(t, fs, folder.Name(folder.Runs, 1), 2*(index.RunSize+index.SumSize)) // run 7, between the snapshots
	require.NoError(t, m.open())
	_, frameErr := m.Frame(own, 1)
	_, runErr := m.RunAt(14)
	if f, r := diskerr.AsDamage(frameErr), diskerr.AsDamage(runErr); f == nil || r == nil || !f.Derived || !r.Derived {
		t.Fatalf("reads gave %v and %v", frameErr, runErr)
	}
	for i := range m.Size() {
		if _, err := m.RunAt(i); err != nil && i/2 != 7 {
			t.Fatalf("one bad slot hides entry %d: %v", i, err)
		}
	}
	m.options.Rebuild = true
	require.NoError(t, m.reopen())
	if m.applied != 2 {
		t.Fatalf("fell back to snapshot %d", m.applied)
	}
	require.NoError(t, errors.Join(m.snapshot(4), m.verify(), m.Close()))
	mustBeClean(t, fs)
}

func TestDamagedSnapshotsFallBack(t *testing.T) {
	for _, c := range []struct {
		pruned   bool
		damaged  []uint64
		want     uint64
		stranded bool
	}{
		{false, []uint64{4}, 2, false},
		{false, []uint64{2, 4}, 0, false},
		{true, []uint64{4}, 2, false},
		{true, []uint64{2, 4}, 4, true},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			fs := vfs.NewMem()
			m := lived(t, fs, c.pruned)
			for _, k := range c.damaged {
				flip(t, fs, folder.Name(folder.Body, k), testChunk)
			}
			require.NoError(t, m.open())
			if m.applied != c.want || m.report.Stranded != c.stranded || len(m.report.Damage) != len(c.damaged) {
				t.Fatalf("report %+v", m.report)
			}
			if c.stranded {
				transfer, err := m.BeginTransfer(manifestAt(4))
				if err != nil || !slices.Equal(transfer.Missing(), []int{1}) {
					t.Fatalf("more than the damaged chunk is missing (%v)", err)
				}
				require.NoError(t, m.install(4, false))
				_, err = m.mendAll()
				require.NoError(t, err)
			}
			if m.report.Stranded || m.Base().Instance != m.mustPrune {
				t.Fatalf("report %+v, base %+v", m.report, m.Base())
			}
			require.NoError(t, errors.Join(m.apply(6), m.verify()))
		})
	}
}

func TestDamagedDraftIsNamed(t *testing.T) {
	fs := vfs.NewMem()
	m := started(t, fs)
	require.NoError(t, errors.Join(m.AppendDraft(own, 1, []byte("first")), m.AppendDraft(own, 1, []byte("second")), m.Close()))
	flip(t, fs, folder.Name(folder.Segment, 1), wal.HeaderSize)
	require.NoError(t, m.open())
	drafts, err := m.Drafts(own)
	if d := diskerr.AsDamage(err); d == nil || !strings.Contains(d.Error(), "draft 1 of stream 1") || len(drafts) != 1 || string(drafts[0].Payload) != "second" {
		t.Fatalf("drafts %v (%v)", drafts, err)
	}
}

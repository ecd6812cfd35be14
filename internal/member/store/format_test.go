package store

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// goldenFolder was written by lived. It stands for the folders that users have,
// so it is never written again: a new format gets a folder of its own.
const goldenFolder = "testdata/format1"

func golden(t testing.TB) *vfs.Mem {
	t.Helper()
	entries, err := os.ReadDir(goldenFolder)
	require.NoError(t, err)
	mem := vfs.NewMem()
	for _, e := range entries {
		b, err := os.ReadFile(filepath.Join(goldenFolder, e.Name()))
		require.NoError(t, err)
		overwrite(t, mem, e.Name(), b)
	}
	return mem
}

func TestFormat1IsStillRead(t *testing.T) {
	dir, err := vfs.ReadOnlyDir(goldenFolder)
	require.NoError(t, err)
	mustBeClean(t, dir)

	m := newMember(golden(t))
	m.options.IndexSlots = 0 // the folder's own value must win
	m.mustPrune, m.mayPrune, m.committed, m.vouched, m.draft, m.note = 2, 2, 4, 4, 8, noteAt(6)
	m.synced = map[int]uint64{own: 7, 2: 7, 7: 7, convict: 1}
	require.NoError(t, errors.Join(m.recover(), m.snapshot(9), m.verify(), m.Close()))
}

func TestFormat1IsStillWritten(t *testing.T) {
	want, got := golden(t), vfs.NewMem()
	lived(t, got, true)
	for _, name := range append(namesOf(t, want, ""), namesOf(t, got, "")...) {
		if !bytes.Equal(contents(t, want, name), contents(t, got, name)) {
			t.Errorf("%s differs from format 1", name)
		}
	}
}

func FuzzParseManifest(f *testing.F) {
	f.Add(manifestAt(3).Bytes())
	f.Add(Manifest{ChunkSize: 1}.Bytes())
	f.Fuzz(func(t *testing.T, b []byte) {
		m, err := ParseManifest(b)
		if err != nil {
			return
		}
		if !bytes.Equal(m.Bytes(), b) {
			t.Fatal("a manifest has two encodings")
		}
		for i := range m.Chunks {
			if _, length := m.span(i); length < 1 || length > MaxChunkSize {
				t.Fatalf("chunk %d has %d bytes", i, length)
			}
		}
	})
}

// FuzzMeta covers inventories too, as a meta holds one.
func FuzzMeta(f *testing.F) {
	content, _, err := twin.Decode(folder.Meta, contents(f, golden(f), folder.Meta))
	require.NoError(f, err)
	f.Add(content)
	f.Add((&meta{indexSlots: 1, base: emptyInventory(), writtenOff: []wal.Extent{{From: 1, To: 2}}}).encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		if m, err := decodeMeta(b); err == nil && !bytes.Equal(m.encode(), b) {
			t.Fatal("a meta has two encodings")
		}
	})
}

func FuzzName(f *testing.F) {
	for _, name := range namesOf(f, golden(f), "") {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		if _, ok := folder.ParseName(name); ok && filepath.Base(name) != name {
			t.Fatalf("accepted %q", name)
		}
		if _, ok := folder.ParseName(name + ".bak"); ok {
			t.Fatalf("took a copy of %q for the store's own", name)
		}
	})
}

// FuzzFolder puts any bytes anywhere in any file, and cuts it short or not.
func FuzzFolder(f *testing.F) {
	sound := golden(f)
	names := namesOf(f, sound, "")
	for i := range names {
		f.Add(uint8(i), uint16(i*7), []byte("\xff\x00\xff"), i%2 == 0)
	}
	f.Fuzz(func(t *testing.T, file uint8, offset uint16, junk []byte, cut bool) {
		fs, name := sound.Clone(), names[int(file)%len(names)]
		b := contents(t, fs, name)
		at := int(offset) % (len(b) + 1)
		rest := b[min(at+len(junk), len(b)):]
		if cut {
			rest = nil
		}
		overwrite(t, fs, name, slices.Concat(b[:at], junk, rest))
		_, err := Check(fs)
		require.NoError(t, err)
		m := newMember(fs)
		if err := m.open(); err != nil {
			if name != folder.Meta {
				t.Fatal(err)
			}
			return
		}
		require.NoError(t, errors.Join(m.servesNoLie(), m.Close()))
	})
}

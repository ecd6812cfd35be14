package twin

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const name = "membership"

// released returns a file that the release wrote.
func released(t *testing.T, name string) []byte {
	b, err := os.ReadFile("testdata/" + name)
	require.NoError(t, err)
	return b
}

func encoded(tb testing.TB, name string, content []byte) []byte {
	b, err := Encode(name, content)
	require.NoError(tb, err)
	return b
}

func folderWith(t *testing.T, b []byte) *vfs.Mem {
	folder := vfs.NewMem()
	f, err := folder.Create(name)
	require.NoError(t, err)
	require.NoError(t, errors.Join(overwrite(f, b), f.Close(), folder.SyncDir()))
	return folder
}

func TestReleasedTwinFileIsReproduced(t *testing.T) {
	b := released(t, "meta")
	content, damage, err := Decode("meta", b)
	if err != nil || damage != nil || !bytes.Equal(encoded(t, "meta", content), b) {
		t.Fatalf("damage %v, error %v, content %x", damage, err, content)
	}
	if _, _, err := Decode(name, b); diskerr.AsDamage(err) == nil {
		t.Fatalf("under another name: %v", err)
	}
}

func TestMissingIsNotEmpty(t *testing.T) {
	folder := vfs.NewMem()
	if content, flaw, err := Read(folder, name); content != nil || flaw != nil || err != nil {
		t.Fatalf("missing: %x, %v, %v", content, flaw, err)
	}
	require.NoError(t, Write(folder, name, nil))
	if content, flaw, err := Read(folder, name); content == nil || len(content) > 0 || flaw != nil || err != nil {
		t.Fatalf("empty: %#v, %v, %v", content, flaw, err)
	}
}

func TestSingleCopyFormMigrates(t *testing.T) {
	b := released(t, name)
	length, skip := binary.Uvarint(b)
	want := b[skip:][:length]
	folder := folderWith(t, b)
	content, flaw, err := Read(folder, name)
	if err != nil || !errors.Is(flaw, ErrSingleCopy) || !bytes.Equal(content, want) {
		t.Fatalf("flaw %v, error %v, content %x", flaw, err, content)
	}
	require.NoError(t, Write(folder, name, content))
	content, flaw, err = Read(folder, name)
	if err != nil || flaw != nil || !bytes.Equal(content, want) {
		t.Fatalf("written again: flaw %v, error %v, content %x", flaw, err, content)
	}
	for i := range b {
		flipped := slices.Clone(b)
		flipped[i] ^= 1
		if _, _, err := Read(folderWith(t, flipped), name); diskerr.AsDamage(err) == nil {
			t.Fatalf("byte %d flipped: %v", i, err)
		}
	}
}

func TestEitherCopyServes(t *testing.T) {
	want := []byte("content")
	b := encoded(t, name, want)
	for i := range b {
		flipped := slices.Clone(b)
		flipped[i] ^= 1
		content, flaw, err := Read(folderWith(t, flipped), name)
		if err != nil || diskerr.AsDamage(flaw) == nil || !bytes.Equal(content, want) {
			t.Fatalf("byte %d flipped: flaw %v, error %v, content %q", i, flaw, err, content)
		}
		flipped[(i+len(b)/2)%len(b)] ^= 1
		if _, _, err := Read(folderWith(t, flipped), name); diskerr.AsDamage(err) == nil {
			t.Fatalf("byte %d flipped in both copies: %v", i, err)
		}
	}
}

func TestDamagedTwinFileIsNeverTheSingleCopyForm(t *testing.T) {
	// Read as a length, the magic's first byte says where a checksum would be.
	const header, sumAt = 12, 1 + int('p')
	content := make([]byte, 200)
	sum := crc32.Checksum(encoded(t, name, content)[1:sumAt], castagnoli)
	binary.PutUvarint(content[sumAt-header:], uint64(sum))
	b := encoded(t, name, content)
	for size := range len(b) / 2 {
		for _, damaged := range [][]byte{b[:size], make([]byte, size)} {
			if _, flaw, err := Read(folderWith(t, damaged), name); diskerr.AsDamage(err) == nil {
				t.Fatalf("%x: flaw %v, error %v", damaged, flaw, err)
			}
		}
	}
}

func TestPowerCutLeavesTheOldOrTheNew(t *testing.T) {
	const calls = 6 // that Write makes; the last run cuts the power after them all
	for seed := range uint64(50 * (calls + 1)) {
		folder, random := folderWith(t, encoded(t, name, []byte("old"))), rand.New(rand.NewPCG(seed, 0))
		left := int(seed % (calls + 1))
		folder.SetHook(func(vfs.Op, string) error {
			if left == 0 {
				folder.Crash(random)
			}
			left--
			return nil
		})
		failure := Write(folder, name, []byte("new and longer"))
		folder.SetHook(nil)
		folder.Crash(random)
		content, flaw, err := Read(folder, name)
		require.NoError(t, errors.Join(flaw, err))
		if string(content) != "new and longer" && (failure == nil || string(content) != "old") {
			t.Fatalf("seed %d: %q after a write that returned %v", seed, content, failure)
		}
		names, err := folder.List()
		if err != nil || len(slices.DeleteFunc(names, Unfinished)) != 1 {
			t.Fatalf("seed %d: the folder holds %q, %v", seed, names, err)
		}

		require.NoError(t, Write(folder, name, []byte("next")))
		content, flaw, err = Read(folder, name)
		names, listErr := folder.List()
		require.NoError(t, errors.Join(flaw, err, listErr))
		if string(content) != "next" || len(names) != 1 {
			t.Fatalf("seed %d: %q in a folder of %q", seed, content, names)
		}
	}
}

func TestFailedSyncIsNotAFullDisk(t *testing.T) {
	for _, failing := range []vfs.Op{vfs.OpWrite, vfs.OpSync, vfs.OpSyncDir} {
		folder := vfs.NewMem()
		folder.SetHook(func(op vfs.Op, _ string) error {
			if op == failing {
				return syscall.ENOSPC
			}
			return nil
		})
		err, isSync := Write(folder, name, []byte("content")), failing != vfs.OpWrite
		if errors.Is(err, diskerr.ErrSyncFailed) != isSync || errors.Is(err, syscall.ENOSPC) == isSync {
			t.Errorf("%s: %v", failing, err)
		}
	}
}

func FuzzTwin(f *testing.F) {
	f.Add(encoded(f, name, []byte("content")))
	f.Fuzz(func(t *testing.T, b []byte) {
		content, damage, err := Decode(name, b)
		if err == nil && bytes.Equal(encoded(t, name, content), b) != (damage == nil) {
			t.Fatalf("%x decodes with damage %v", b, damage)
		}
	})
}

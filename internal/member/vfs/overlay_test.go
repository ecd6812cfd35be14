package vfs_test

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func contents(t *testing.T, folder vfs.FS) (all []byte) {
	t.Helper()
	for _, name := range require.Value(folder.List()) {
		f := require.Value(folder.Open(name))
		b := make([]byte, require.Value(f.Size())+1)
		n, _ := f.ReadAt(b, 0)
		all = append(append(all, name...), b[:n]...)
		require.NoError(t, f.Close())
	}
	return all
}

// change makes one random change, and reports whether it succeeded.
func change(folder vfs.FS, seed uint64) bool {
	r := rand.New(rand.NewPCG(seed, 0))
	name, other := string(rune('a'+r.IntN(3))), string(rune('a'+r.IntN(3)))
	kind := r.IntN(10)
	switch {
	case kind == 0:
		return folder.Remove(name) == nil
	case kind == 1 && name != other:
		return folder.Rename(name, other) == nil
	}
	f := require.Value(folder.Create(name))
	defer f.Close()
	if kind == 2 {
		return f.Truncate(r.Int64N(20000)) == nil
	}
	_, err := f.WriteAt(bytes.Repeat([]byte{byte(r.IntN(3))}, 1+r.IntN(9000)), r.Int64N(15000))
	return err == nil
}

func TestAnOverlayActsLikeACopy(t *testing.T) {
	for run := range uint64(50) {
		below := vfs.NewMem()
		for i := range uint64(10) {
			change(below, run*100+i)
		}
		before, model, overlay := contents(t, below), below.Clone(), require.Value(vfs.Overlay(below))
		for i := range uint64(20) {
			seed := run*100 + 10 + i
			if change(model, seed) != change(overlay, seed) || !bytes.Equal(contents(t, model), contents(t, overlay)) {
				t.Fatalf("the overlay differs from a copy after change %d", seed)
			}
		}
		if !bytes.Equal(before, contents(t, below)) {
			t.Fatal("the folder below has changed")
		}
	}
}

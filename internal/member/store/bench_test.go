package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func BenchmarkAppendAndSync(b *testing.B) {
	for _, size := range []int{256, 64 << 10, 8 << 20} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			s, _, err := Open(realDir(b), Options{})
			require.NoError(b, err)
			f := Frame{Stream: 1, Payload: make([]byte, size), Certificate: make([]byte, 200)}
			b.SetBytes(int64(size))
			b.ReportAllocs()
			for b.Loop() {
				f.Position++
				if err := errors.Join(s.AppendFrame(f), s.Sync()); err != nil {
					b.Fatal(err)
				}
			}
			require.NoError(b, s.Close())
		})
	}
}

func BenchmarkOpenInMemory(b *testing.B) {
	b.ReportAllocs()
	o := tinyOptions()
	for b.Loop() {
		s, _, err := Open(vfs.NewMem(), o)
		if err != nil || s.Close() != nil {
			b.Fatal(err)
		}
	}
}

// TestScale measures the worst case for the indexes: a frame and a run for every
// entry. It writes about 2.5 GB.
func TestScale(t *testing.T) {
	if os.Getenv("PAWL_STORE_SCALE") == "" {
		t.Skip("set PAWL_STORE_SCALE=1 to write 20 million frames")
	}
	dir := &watched{FS: realDir(t)}
	s, _, err := Open(dir, Options{})
	require.NoError(t, err)
	var firstHeap uint64
	for _, size := range []uint64{2e6, 20e6} {
		growTo(t, s, size)
		require.NoError(t, s.Close())
		dir.read = 0
		start := time.Now()
		s, _, err = Open(dir, Options{})
		require.NoError(t, err)
		opening, read := time.Since(start), dir.read

		const reads = 20000
		start = time.Now()
		for range reads {
			index := rand.Uint64N(size)
			r, err := s.RunAt(index)
			if err == nil {
				var f Frame
				f, err = s.Frame(r.Stream, r.Position)
				if err == nil && binary.BigEndian.Uint64(f.Payload) != index {
					t.Fatalf("entry %d reads as %x", index, f.Payload)
				}
			}
			require.NoError(t, err)
		}
		reading := time.Since(start) / reads
		var memory runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&memory)
		t.Logf("%d entries: Open %v and %d bytes read, random read %v, heap %d KiB, %d open files", size, opening, read, reading, memory.HeapAlloc>>10, dir.open)
		if firstHeap == 0 {
			firstHeap = memory.HeapAlloc
		}
		if memory.HeapAlloc > firstHeap+1<<20 {
			t.Errorf("the heap grew from %d to %d bytes", firstHeap, memory.HeapAlloc)
		}
	}
	require.NoError(t, s.Close())
}

func growTo(t *testing.T, s *Store, size uint64) {
	t.Helper()
	payload := make([]byte, 8)
	for i := s.Size(); i < size; i++ {
		binary.BigEndian.PutUint64(payload, i)
		if err := errors.Join(
			s.AppendFrame(Frame{Stream: 1, Position: i + 1, Payload: payload}),
			s.AppendRun(Run{First: i, Count: 1, Stream: 1, Position: i + 1, Length: len(payload)}),
		); err != nil {
			t.Fatal(err)
		}
		if n := i + 1; n%100_000 == 0 {
			w, err := s.CreateSnapshot()
			require.NoError(t, err)
			_, err = w.Finish(SnapshotInfo{Instance: n, Size: n, Cut: map[int]uint64{1: n}})
			require.NoError(t, errors.Join(err, w.Commit(), s.DropSnapshots(n)))
		}
	}
}

package replica

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

func TestLargeBatchIsReadAloneAndNeverDamaged(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	dir, cluster, key := t.TempDir(), [32]byte{1}, ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	folder, err := vfs.Dir(dir)
	check(err)
	s, _, err := store.Open(folder, store.Options{Cluster: cluster, Member: 1})
	check(err)
	defer func() { check(s.Close()) }()

	// A peer's frame is one record, and an own frame a draft and a seal.
	var batches [][]byte
	for stream := 1; stream <= 2; stream++ {
		for range 2 {
			header := atomicbcast.BatchHeader{Session: atomicbcast.Session{Client: atomicbcast.ClientKey(key[ed25519.SeedSize:])}}
			message := bytes.Repeat([]byte{byte('a' + len(batches))}, largeBatch)
			b, err := atomicbcast.NewBatch(cluster, header, [][]byte{message}, func(m []byte) []byte { return ed25519.Sign(key, m) })
			check(err)
			batches = append(batches, b.Bytes())
		}
		first, size := len(batches)-2, len(batches[0])
		if payload := bytes.Join(batches[first:], nil); stream == 1 {
			check(s.AppendFrame(store.Frame{Stream: stream, Position: 1, Payload: payload, Certificate: []byte("certificate")}))
		} else {
			check(errors.Join(s.AppendDraft(stream, 1, payload), s.Seal(stream, 1, []byte("certificate"))))
		}
		for i := range 2 {
			check(s.AppendRun(store.Run{First: uint64(first + i), Count: 1, Stream: stream, Position: 1, Offset: i * size, Length: size}))
		}
	}
	segment := filepath.Join(dir, "log-00000001")
	content, err := os.ReadFile(segment)
	check(err)
	content[bytes.Index(content, []byte("bbbbbbbb"))]++
	content[bytes.Index(content, []byte("dddddddd"))]++
	check(os.WriteFile(segment, content, 0o600))

	l := &Log{store: s, authentic: func(b []*atomicbcast.Batch) []bool { return atomicbcast.Authentic(cluster, b) }}
	for i, want := range batches {
		_, got, err := l.Batch(uint64(i))
		if damaged := i%2 == 1; damaged && (err == nil || len(l.takeDamage()) != 1) {
			t.Errorf("damaged batch %d was served, or not reported: %v", i, err)
		} else if !damaged && !bytes.Equal(got, want) {
			t.Errorf("sound batch %d: %v", i, err)
		}
	}
}

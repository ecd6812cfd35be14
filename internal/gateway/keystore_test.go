package gateway

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

func idOf(i int) digest { return sha256.Sum256(fmt.Appendf(nil, "key %d", i)) }

func TestKeysLastTheirLifetimeAndThenMakeRoom(t *testing.T) {
	t.Parallel()
	const room = 10
	path, now := filepath.Join(t.TempDir(), "new", "state.db"), time.Unix(1e9, 0)
	fresh := func() record { return record{created: now.UnixNano(), result: make([]byte, 2000)} }
	var sizes []int64
	for round := range 12 {
		s, err := openKeyStore(path, "owner", time.Hour, room*weigh(fresh().bytes()))
		require.NoError(t, err)
		s.now = func() time.Time { return now }
		// Half of the keys come back after they have expired.
		first := round * room / 2
		for i := range room {
			require.NoError(t, s.put(idOf(first+i), fresh()))
			require.NoError(t, s.put(idOf(first+i), fresh()))
		}
		now = now.Add(time.Hour)
		if err := s.put(idOf(-1), fresh()); !errors.Is(err, errStateFull) {
			t.Fatalf("a full store gave %v", err)
		}
		for _, want := range []bool{true, false} {
			for i := range room {
				if _, found, err := s.get(idOf(first + i)); found != want || err != nil {
					t.Fatalf("round %d, key %d: found is %v: %v", round, i, found, err)
				}
			}
			now = now.Add(time.Second)
		}
		require.NoError(t, s.close())
		info, err := os.Stat(path)
		require.NoError(t, err)
		if sizes = append(sizes, info.Size()); info.Mode().Perm() != 0o600 {
			t.Errorf("the file's mode is %v", info.Mode())
		}
	}
	if sizes[11] > sizes[3] {
		t.Errorf("the file keeps growing: %v", sizes)
	}
}

func TestAStateFileThatCannotBeTrustedIsRefused(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "state.db")
	refused := func(owner, want string) {
		t.Helper()
		if _, err := openKeyStore(path, owner, time.Hour, 1<<20); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), path) {
			t.Fatalf("got %v, want %q", err, want)
		}
	}
	s, err := openKeyStore(path, "owner", time.Hour, 1<<20)
	require.NoError(t, err)
	refused("owner", "another gateway")

	// To take a damaged record for a missing one would order its request again.
	id, damaged := idOf(0), record{created: time.Now().UnixNano()}.bytes()
	damaged[20] ^= 1
	require.NoError(t, s.db.Update(func(tx *bbolt.Tx) error { return tx.Bucket(recordsBucket).Put(id[:], damaged) }))
	if _, _, err := s.get(id); !errors.Is(err, errDamagedRecord) {
		t.Errorf("a damaged record gave %v", err)
	}
	require.NoError(t, s.close())
	refused("other", "another cluster or client key")

	file, err := os.ReadFile(path)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(path, bytes.ReplaceAll(file, []byte(stateFormat), []byte("pawl gateway state 9")), 0o600))
	refused("owner", "not in the format")
	require.NoError(t, os.WriteFile(path, bytes.Repeat([]byte("text\n"), 10_000), 0o600))
	refused("owner", "invalid database")
	clear(file[2*os.Getpagesize():])
	require.NoError(t, os.WriteFile(path, file, 0o600))
	refused("owner", "damaged")
}

func FuzzRecord(f *testing.F) {
	for _, r := range []record{{}, {created: 1, seals: make([]seal, 2), firsts: []uint64{7}, result: []byte("result")}} {
		b := r.bytes()
		f.Add(b[:len(b)-crc32.Size])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		b := binary.BigEndian.AppendUint32(bytes.Clone(body), crc32.ChecksumIEEE(body))
		if r, err := parseRecord(b); err == nil && !bytes.Equal(r.bytes(), b) {
			t.Errorf("%x is written back as %x", b, r.bytes())
		}
	})
}

package store

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// The tests share one history, in which everything follows from an instance
// number k. Instance k orders frame k of three streams, as two entries each.
// Stream own is written as drafts and seals. Stream convict has a single frame
// that no cut ever covers.
const (
	own         = 1
	convict     = 40
	perInstance = 6
	testChunk   = 48
)

var ordered = []int{own, 2, 7}

func tinyOptions() Options {
	return Options{Cluster: [32]byte{1}, Member: own, SegmentSize: 700, IndexSlots: 5, ChunkSize: testChunk, Rand: rand.NewChaCha8([32]byte{})}
}

func frameAt(stream int, k uint64) Frame {
	return Frame{
		Stream: stream, Position: k,
		Payload:     bytes.Repeat(fmt.Appendf(nil, "<%d/%d>", stream, k), int(k+uint64(stream))%7),
		Certificate: fmt.Appendf(nil, "certificate %d/%d", stream, k),
	}
}

func runAt(index uint64) Run {
	return Run{First: index &^ 1, Count: 2, Stream: ordered[index%perInstance/2], Position: index/perInstance + 1, Offset: 1, Length: 3}
}

func hashAt(index uint64) [32]byte { return sha256.Sum256(binary.BigEndian.AppendUint64(nil, index)) }

func noteAt(k uint64) []byte { return fmt.Appendf(nil, "checkpoint %06d", k) }

// bodyAt starts with chunks that all snapshots share.
func bodyAt(k uint64) []byte {
	return append(bytes.Repeat([]byte("-"), testChunk), bytes.Repeat(fmt.Appendf(nil, "state %d.", k), 9)...)
}

func manifestAt(k uint64) Manifest {
	info := SnapshotInfo{Instance: k, Size: k * perInstance, Cut: map[int]uint64{convict: 0}, Frontier: noteAt(k)}
	for _, stream := range ordered {
		info.Cut[stream] = k
	}
	m := Manifest{SnapshotInfo: info, Length: uint64(len(bodyAt(k))), ChunkSize: testChunk}
	for chunk := range slices.Chunk(bodyAt(k), testChunk) {
		m.Chunks = append(m.Chunks, sha256.Sum256(chunk))
	}
	return m
}

func sameFrame(a, b Frame) bool {
	return a.Stream == b.Stream && a.Position == b.Position && bytes.Equal(a.Payload, b.Payload) && bytes.Equal(a.Certificate, b.Certificate)
}

// member uses a store as a replica does, and remembers what it was promised.
type member struct {
	*Store
	fs      vfs.FS
	options Options
	report  Report
	applied uint64

	synced     map[int]uint64 // frames up to here must be held or pruned
	draft      uint64         // must be a draft or a frame
	note       []byte         // the checkpoint must be at least this
	committed  uint64         // the recovery point must be at least this
	vouched    uint64         // must have vouchers if it is the recovery point
	mustPrune  uint64         // the log must start at or after this instance
	mayPrune   uint64         // and not after this one
	hurt       *Frame         // damaged on purpose, and not yet durably mended
	everDamage bool
}

func newMember(fs vfs.FS) *member {
	return &member{fs: fs, options: tinyOptions(), synced: map[int]uint64{}}
}

func (m *member) open() (err error) {
	m.Store, m.report, err = Open(m.fs, m.options)
	if err != nil {
		return err
	}
	m.applied = 0
	if m.report.Snapshot != nil {
		m.applied = m.report.Snapshot.Instance
	}
	m.committed = max(m.committed, m.applied)
	m.promise() // Open syncs what it keeps
	return nil
}

func (m *member) firstIndex() uint64 { return m.Base().Size }

func (m *member) reopen() error { return inOrder(m.Close, m.open) }

func (m *member) promise() {
	for _, stream := range m.Streams() {
		m.synced[stream] = m.LastPosition(stream)
	}
	if drafts, _ := m.Drafts(own); len(drafts) > 0 {
		m.draft = drafts[len(drafts)-1].Position
	}
	m.note = m.Checkpoint()
}

func (m *member) sync() error {
	err := m.Sync()
	if err == nil {
		m.promise()
	}
	return err
}

// receive stores the frames up to k that the member lacks.
func (m *member) receive(k uint64) error {
	if err := m.AppendFrame(frameAt(convict, 1)); err != nil {
		return err
	}
	for _, stream := range ordered {
		for next := m.LastPosition(stream) + 1; next <= k; next++ {
			f := frameAt(stream, next)
			write := func() error { return m.AppendFrame(f) }
			if stream == own {
				write = func() error { return m.sign(f) }
			}
			if err := write(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (m *member) sign(f Frame) error {
	if err := m.AppendDraft(own, f.Position, f.Payload); err != nil {
		return err
	}
	if f.Position%3 == 0 { // leave the others to be lost in long tails
		if err := m.sync(); err != nil {
			return err
		}
	}
	return m.Seal(own, f.Position, f.Certificate)
}

// apply orders instances up to k, with the frames one instance ahead.
func (m *member) apply(k uint64) error {
	for ; m.applied < k; m.applied++ {
		if err := m.receive(m.applied + 2); err != nil {
			return err
		}
		for i := m.applied * perInstance; i < (m.applied+1)*perInstance; i += 2 {
			if err := errors.Join(m.AppendRun(runAt(i)), m.AppendHash(1, i/2, hashAt(i/2))); err != nil {
				return err
			}
		}
		if note := noteAt(m.applied + 1); bytes.Compare(note, m.Checkpoint()) > 0 {
			if err := m.AppendCheckpoint(note); err != nil {
				return err
			}
		}
	}
	return nil
}

func (m *member) finish() (*SnapshotWriter, error) {
	w, err := m.CreateSnapshot()
	if err != nil {
		return nil, err
	}
	if _, err := w.Write(bodyAt(m.applied)); err != nil {
		return nil, err
	}
	want := manifestAt(m.applied)
	got, err := w.Finish(want.SnapshotInfo)
	if err == nil && got.Sum() != want.Sum() {
		err = fmt.Errorf("manifest %+v, want %+v", got, want)
	}
	return w, err
}

// snapshot takes one at instance k, and commits it an instance later.
func (m *member) snapshot(k uint64) error {
	if m.applied > k || m.committed >= k {
		return nil
	}
	var w *SnapshotWriter
	return inOrder(
		func() error { return m.apply(k) },
		func() (err error) { w, err = m.finish(); return err },
		func() error { return m.apply(k + 1) },
		func() error { return w.Commit() },
		func() error { m.committed = k; return m.SetVouchers(k, noteAt(k)) },
		func() error { m.vouched = k; return nil },
	)
}

func (m *member) prune(k uint64) error {
	m.mayPrune = max(m.mayPrune, k)
	err := m.Prune(k*perInstance+1, k+1)
	if err == nil {
		m.mustPrune = max(m.mustPrune, k)
	}
	return err
}

func (m *member) fetch(k uint64) (*Transfer, error) {
	t, err := m.BeginTransfer(manifestAt(k))
	if err != nil {
		return nil, err
	}
	chunks := slices.Collect(slices.Chunk(bodyAt(k), testChunk))
	for _, i := range slices.Backward(t.Missing()) {
		if err := t.PutChunk(i, chunks[i]); err != nil {
			return nil, err
		}
	}
	return t, nil
}

func (m *member) install(k uint64, keepAside bool) error {
	if m.applied >= k && !m.report.Stranded {
		return nil
	}
	t, err := m.fetch(k)
	if err != nil {
		return err
	}
	m.mayPrune = max(m.mayPrune, k)
	if err := t.Install(keepAside); err != nil {
		return err
	}
	m.committed = k
	return m.reopen()
}

// mendAll mends the frames that a scrub names, as a node does from its peers.
func (m *member) mendAll() (named []*DamageError, err error) {
	for _, err := range m.Scrub() {
		if d := diskerr.AsDamage(err); d != nil {
			named = append(named, d)
		} else if err != nil {
			return nil, err
		}
	}
	for _, d := range named {
		for i := range d.Count {
			if err := m.Mend(frameAt(d.Stream, d.Position+i)); err != nil {
				return nil, err
			}
		}
	}
	return named, m.sync()
}

// verify compares all that a store, just opened, serves with the history.
func (m *member) verify() error {
	base := m.Base().Instance
	if base < m.mustPrune || base > m.mayPrune || m.firstIndex() != base*perInstance {
		return fmt.Errorf("the log starts at instance %d, index %d; want %d to %d", base, m.firstIndex(), m.mustPrune, m.mayPrune)
	}
	if m.Size() != m.applied*perInstance {
		return fmt.Errorf("size %d at instance %d", m.Size(), m.applied)
	}
	return errors.Join(m.verifyFrames(base), m.verifyEntries(), m.verifySnapshots())
}

func (m *member) verifyFrames(base uint64) error {
	for _, stream := range m.Streams() {
		last := m.LastPosition(stream)
		for k := uint64(1); k <= last; k++ {
			f, err := m.Frame(stream, k)
			switch {
			case k <= base && stream != convict:
				if !errors.Is(err, ErrPruned) {
					return fmt.Errorf("frame %d/%d is not pruned (%w)", stream, k, err)
				}
			case diskerr.AsDamage(err) != nil && m.hurt != nil && m.hurt.Stream == stream && m.hurt.Position == k:
			case err != nil || !sameFrame(f, frameAt(stream, k)):
				return fmt.Errorf("frame %d/%d is %+v (%w)", stream, k, f, err)
			}
		}
		if _, err := m.Frame(stream, last+1); !errors.Is(err, ErrNotHeld) {
			return fmt.Errorf("frame %d/%d is held (%w)", stream, last+1, err)
		}
	}
	drafts, err := m.Drafts(own)
	for _, d := range drafts {
		if d.Position != m.LastPosition(own)+1 || !bytes.Equal(d.Payload, frameAt(own, d.Position).Payload) {
			return fmt.Errorf("wrong draft %+v", d)
		}
	}
	return err
}

func (m *member) verifyEntries() error {
	next := m.firstIndex()
	for next < m.Size() {
		if r, err := m.RunAt(next); err != nil || r != runAt(next) {
			return fmt.Errorf("run from %d is %+v (%w)", next, r, err)
		}
		if r, err := m.RunAt(next + 1); err != nil || r != runAt(next) {
			return fmt.Errorf("run at %d is %+v (%w)", next+1, r, err)
		}
		if h, err := m.Hash(1, next/2); err != nil || h != hashAt(next/2) {
			return fmt.Errorf("hash %d is %x (%w)", next/2, h, err)
		}
		next += 2
	}
	if r, err := m.RunAt(next); next != m.Size() || !errors.Is(err, ErrNotHeld) {
		return fmt.Errorf("runs end at %d of %d, before %+v (%w)", next, m.Size(), r, err)
	}
	return nil
}

func (m *member) verifySnapshots() error {
	if got := m.report.Snapshot; got != nil && (!reflect.DeepEqual(*got, manifestAt(got.Instance)) || !slices.Contains(m.Snapshots(), got.Instance)) {
		return fmt.Errorf("recovery point %+v among %v", got, m.Snapshots())
	}
	for _, k := range m.Snapshots() {
		r, err := m.ReadSnapshot(k)
		if err != nil {
			return err
		}
		if body, err := io.ReadAll(r); err != nil || !bytes.Equal(body, bodyAt(k)) {
			return fmt.Errorf("snapshot %d is %q (%w)", k, body, err)
		}
		blob, err := m.Vouchers(k)
		if optional := (k != m.vouched || k != m.applied) && errors.Is(err, ErrNotHeld); !optional && !bytes.Equal(blob, noteAt(k)) {
			return fmt.Errorf("vouchers of %d are %q (%w)", k, blob, err)
		}
	}
	return nil
}

// recover opens the store after a failure, and checks every promise.
func (m *member) recover() error {
	before := *m
	before.synced = maps.Clone(m.synced)
	if err := m.open(); err != nil {
		return err
	}
	if m.report.Stranded || len(m.report.Damage) > 0 && !m.everDamage {
		return fmt.Errorf("report %+v", m.report)
	}
	for stream, last := range before.synced {
		if m.LastPosition(stream) < last {
			return fmt.Errorf("stream %d ends at %d, but %d was synced", stream, m.LastPosition(stream), last)
		}
	}
	if drafts, _ := m.Drafts(own); m.LastPosition(own) < before.draft && len(drafts) == 0 {
		return fmt.Errorf("draft %d is lost", before.draft)
	}
	if bytes.Compare(m.note, before.note) < 0 || m.applied < before.committed {
		return fmt.Errorf("checkpoint %q and snapshot %d, after %q and %d", m.note, m.applied, before.note, before.committed)
	}
	return m.verify()
}

func started(t testing.TB, fs vfs.FS) *member {
	t.Helper()
	m := newMember(fs)
	require.NoError(t, m.open())
	t.Cleanup(func() {
		if m.Store != nil {
			_ = m.Close()
		}
	})
	return m
}

func contents(t testing.TB, fs vfs.FS, name string) []byte {
	t.Helper()
	f, err := fs.Open(name)
	require.NoError(t, err)
	defer folder.Discard(f)
	size, err := f.Size()
	require.NoError(t, err)
	b := make([]byte, size)
	_, err = f.ReadAt(b, 0)
	require.NoError(t, err)
	return b
}

// overwrite makes b a file's durable contents.
func overwrite(t testing.TB, fs vfs.FS, name string, b []byte) {
	t.Helper()
	f, err := fs.Create(name)
	require.NoError(t, err)
	_, err = f.WriteAt(b, 0)
	require.NoError(t, errors.Join(err, f.Truncate(int64(len(b))), f.Sync(), f.Close()))
}

func flip(t testing.TB, fs vfs.FS, name string, offset int64) {
	t.Helper()
	b := contents(t, fs, name)
	b[offset] ^= 1 << (offset % 8)
	overwrite(t, fs, name, b)
}

func namesOf(t testing.TB, fs vfs.FS, prefix string) []string {
	t.Helper()
	names, err := fs.List()
	require.NoError(t, err)
	return slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, prefix) })
}

func mustBeClean(t testing.TB, fs vfs.FS) {
	t.Helper()
	report, err := Check(fs)
	if err != nil || len(report.Damage) > 0 {
		t.Fatalf("Check found %v (%v)", report.Damage, err)
	}
}

func (m *member) where(t testing.TB, stream int, k uint64) wal.Address {
	t.Helper()
	l, err := m.indexes.Streams.Get(stream).Locate(k)
	require.NoError(t, err)
	return l.Record
}

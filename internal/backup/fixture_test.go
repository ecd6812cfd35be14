package backup

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/backup/blocks"
	"github.com/pawl-bft/pawl/internal/backup/source"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
)

const perBatch = 3

// scripted is a source whose log the test writes. It has the keys of a real cluster.
type scripted struct {
	cluster *cluster.Cluster
	writer  ed25519.PrivateKey
	keys    map[int]ed25519.PrivateKey

	tree    *ledger.Tree
	batches []*atomicbcast.Batch
	signed  ledger.Cosigned
	first   uint64
	// whole is set if f+1 members say where the log ends.
	whole  bool
	offers []source.Offer
	bodies map[uint64][]byte

	agreements []source.Agreement
	signers    int
	// unlisted is why the agreements cannot be read, or nil.
	unlisted error
	// read counts the entries that were given out.
	read int
}

// cached is the storage of a tree that fits its cache.
type cached struct{ ledger.Storage }

func (cached) AppendHash(int, uint64, ledger.Hash) error { return nil }

func newScripted(t *testing.T) *scripted {
	layout := setuptest.Init(t, setup.Options{})
	s := &scripted{cluster: require.Value(cluster.Load(layout.ClusterFile())), writer: require.Value(cluster.LoadKey(layout.ClientKey()))}
	s.keys = map[int]ed25519.PrivateKey{}
	for n := 1; n <= 2; n++ {
		s.keys[n] = require.Value(cluster.LoadKey(layout.NodeKey(n)))
	}
	return s.fork()
}

// fork returns an empty log of the same cluster.
func (s *scripted) fork() *scripted {
	tree := require.Value(ledger.NewTree(cached{}, ledger.Frontier{}, ledger.Frontier{}))
	return &scripted{cluster: s.cluster, writer: s.writer, keys: s.keys, tree: tree, bodies: map[uint64][]byte{}}
}

func (s *scripted) batch(key ed25519.PrivateKey, text string) *atomicbcast.Batch {
	h := atomicbcast.BatchHeader{Session: atomicbcast.Session{Client: atomicbcast.ClientKey(cluster.PublicKey(key))}, Sequence: s.tree.Size()}
	sign := func(statement []byte) []byte { return ed25519.Sign(key, statement) }
	return require.Value(atomicbcast.NewBatch(s.cluster.ID, h, slices.Repeat([][]byte{[]byte(text)}, perBatch), sign))
}

// decide adds batches without a checkpoint.
func (s *scripted) decide(batches int, text string) *scripted {
	for range batches {
		b := s.batch(s.writer, text)
		s.batches = append(s.batches, b)
		_ = s.tree.Append(b.Leaves()) // Its storage never fails.
	}
	return s
}

func (s *scripted) sign(statement []byte) roster.Signatures {
	return roster.Signatures{1: ed25519.Sign(s.keys[1], statement), 2: ed25519.Sign(s.keys[2], statement)}
}

func (s *scripted) cosign() *scripted {
	c := s.tree.Checkpoint()
	s.signed = require.Value(s.cluster.Chain.Latest().Committee(nil).Assemble(c, s.sign(c.Text(s.cluster.ID))))
	return s
}

// snapshot offers one at the present size, in place of any other.
func (s *scripted) snapshot() *scripted {
	size := s.tree.Size()
	body := fmt.Append(make([]byte, 8), "the state of the application at ", size)
	m := store.Manifest{SnapshotInfo: store.SnapshotInfo{Instance: size, Size: size, Frontier: s.tree.Frontier().Bytes()}, Length: uint64(len(body)), ChunkSize: 16}
	for chunk := range slices.Chunk(body, m.ChunkSize) {
		m.Chunks = append(m.Chunks, sha256.Sum256(chunk))
	}
	var vouchers codec.Writer
	s.sign(roster.SnapshotStatement(s.cluster.ID, m.Sum())).Encode(&vouchers)
	s.offers, s.bodies[size] = []source.Offer{{Manifest: m.Bytes(), Vouchers: vouchers}}, body
	return s
}

func (s *scripted) agreement(name, decision string) source.Agreement {
	a := atomicbcast.Agreement{Topic: atomicbcast.Topic{Protocol: atomicbcast.MR, Name: name}, Decision: decision}
	return source.Agreement{Agreement: a, Signatures: s.sign(roster.AgreementStatement(s.cluster.ID, a))}
}

func (s *scripted) Cluster() *cluster.Cluster { return s.cluster }

func (s *scripted) Head(context.Context) (source.Head, error) {
	return source.Head{Signed: s.signed, Size: s.tree.Size(), Whole: s.whole}, nil
}

func (s *scripted) Page(_ context.Context, from uint64) (page source.Page, err error) {
	if from < s.first {
		return page, &source.PrunedError{First: s.first}
	}
	limit := s.tree.Size()
	if from < s.signed.Size {
		limit, page.Seal.Note = s.signed.Size, s.signed.Note
	}
	first := from - from%perBatch
	end := min(first+2*perBatch, limit)
	page.Batches, s.read = s.batches[first/perBatch:end/perBatch], s.read+int(end-from)
	page.Start, page.Seal.Rest, _ = ledger.SplitRangeProof(first, require.Value(s.tree.ProveRange(first, end-first, limit)))
	return page.Keep(from, end)
}

func (s *scripted) Offers(context.Context) ([]source.Offer, error) { return s.offers, nil }

func (s *scripted) Chunk(_ context.Context, instance uint64, index int, _ [32]byte) ([]byte, error) {
	if s.bodies[instance] == nil {
		return nil, store.ErrNotHeld
	}
	return slices.Collect(slices.Chunk(s.bodies[instance], 16))[index], nil
}

func (s *scripted) Agreements(context.Context) ([]source.Agreement, int, error) {
	return s.agreements, s.signers, s.unlisted
}

func quietly(Work, uint64, uint64) {}

func update(t *testing.T, folder vfs.FS, from source.Source, o Options) (Outcome, error) {
	b, err := Create(t.Context(), folder, from.Cluster(), quietly)
	if err != nil {
		return Outcome{}, err
	}
	defer b.Close()
	return b.Update(t.Context(), from, o)
}

func mustUpdate(t *testing.T, folder vfs.FS, from source.Source) Outcome {
	t.Helper()
	outcome, err := update(t, folder, from, Options{})
	require.NoError(t, err)
	return outcome
}

// holds requires a backup to verify, and each of its entries to be that of the log.
func holds(t *testing.T, folder vfs.FS, log *scripted) Summary {
	t.Helper()
	b, err := Open(t.Context(), folder, log.cluster, quietly)
	require.NoError(t, err)
	defer b.Close()
	require.NoError(t, b.Batches(0, func(p blocks.Placed) error {
		if want := log.batches[p.First/perBatch].Leaves()[p.First%perBatch:]; !slices.Equal(p.Leaves(), want) {
			return fmt.Errorf("the batch at %d differs", p.First)
		}
		return nil
	}))
	return b.Summary()
}

func wantRanges(t *testing.T, s Summary, want ...Range) {
	t.Helper()
	if !slices.Equal(s.Ranges, want) || s.Restores == nil || *s.Restores != want[len(want)-1] {
		t.Fatalf("the backup holds %v and restores %v, want %v", s.Ranges, s.Restores, want)
	}
}

func readFile(folder vfs.FS, name string) []byte {
	f := require.Value(folder.Open(name))
	defer f.Close()
	b := make([]byte, require.Value(f.Size()))
	require.Value(f.ReadAt(b, 0))
	return bytes.Clone(b)
}

func writeFile(t *testing.T, folder vfs.FS, name string, content []byte) {
	f := require.Value(folder.Create(name))
	defer f.Close()
	require.NoError(t, f.Truncate(0))
	require.Value(f.WriteAt(content, 0))
}

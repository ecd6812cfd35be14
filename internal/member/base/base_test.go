package base

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/backup/blocks"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/restored"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const commands = 5

// newImage returns a base of several pieces, in which feature x is on from index 3.
func newImage() (*Image, *restored.From) {
	var batches []*atomicbcast.Batch
	for i := range uint64(commands) {
		h := atomicbcast.BatchHeader{Kind: atomicbcast.Command, Sequence: i}
		unsigned := func([]byte) []byte { return make([]byte, 64) }
		batches = append(batches, require.Value(atomicbcast.NewBatch([32]byte{}, h, [][]byte{bytes.Repeat([]byte{'a' + byte(i)}, 500_000)}, unsigned)))
	}
	log, entries, index := blocks.Extent{}.Append(batches)
	content := Content{Log: log, Entries: bytes.NewReader(entries), Index: bytes.NewReader(index)}
	image := require.Value(NewImage(content, func(_, _ uint64) error { return nil }))
	end := ledger.Checkpoint{Size: commands, Root: log.End.Root()}
	return image, &restored.From{Checkpoint: end, Base: image.Sum(), Features: feature.History{}.With(3, feature.Set{"x"})}
}

// recorder notes each command's first byte, and a bar for each switch.
type recorder struct{ calls []byte }

func (r *recorder) Apply(c app.Command) []byte {
	r.calls = append(r.calls, c.Data[0])
	return nil
}
func (*recorder) Snapshot(io.Writer) error { return nil }
func (*recorder) Restore(io.Reader) error  { return nil }

func replay(b *Base) (string, error) {
	r := new(recorder)
	_, _, err := b.Replay(r, func(atomicbcast.ClientKey) string { return "" }, func(feature.Set) error {
		r.calls = append(r.calls, '|')
		return nil
	})
	return string(r.calls), err
}

func install(t *testing.T, image *Image, from *restored.From) *vfs.Mem {
	folder := vfs.NewMem()
	require.NoError(t, image.Install(t.Context(), folder, from, func(_, _ uint64) {}))
	folder.Crash(nil)
	return folder
}

func TestAnyFileIsFetchedAgainButNotFromALiar(t *testing.T) {
	image, from := newImage()
	honest := func(_ context.Context, p Piece, _ func([]byte) bool) ([]byte, error) { return image.Piece(p) }
	liar := func(_ context.Context, p Piece, _ func([]byte) bool) ([]byte, error) {
		piece := slices.Clone(require.Value(image.Piece(p)))
		piece[0]++
		return piece, nil
	}
	for _, file := range files {
		folder := install(t, image, from)
		require.NoError(t, folder.Remove(file.String()))
		if found := require.Value(Check(folder)); len(found) != 1 || found[0].File != file.String() {
			t.Errorf("without %s the check finds %v", file, found)
		}
		b := Open(folder, from)
		if pass := b.mend(t.Context(), liar, func(int) {}); pass.Err == nil || pass.Mended > 0 {
			t.Errorf("%s from a liar: %+v", file, pass)
		}
		if _, err := replay(b); !errors.Is(err, ErrLacking) {
			t.Errorf("without %s the replay gives %v", file, err)
		}
		require.NoError(t, b.mend(t.Context(), honest, func(int) {}).Err)
		if calls := require.Value(replay(b)); calls != "|abc|de" {
			t.Errorf("with %s again the replay is %q", file, calls)
		}
	}
}

func TestAClusterFileCannotClaimAnotherRoot(t *testing.T) {
	image, from := newImage()
	from.Root[0]++
	if calls, err := replay(Open(install(t, image, from), from)); err == nil || calls != "" {
		t.Errorf("replayed %q with %v", calls, err)
	}
}

func TestWhatAPeerMayAskFor(t *testing.T) {
	image, from := newImage()
	b := Open(install(t, image, from), from)
	for _, p := range []Piece{{ManifestFile, 1}, {SumsFile, 1}, {DataFile, 3}, {DataFile, 1 << 63}, {3, 0}, {-1, 0}} {
		if _, err := b.Piece(p); err == nil || errors.Is(err, ErrLacking) {
			t.Errorf("piece %d of file %d: %v", p.Index, int(p.File), err)
		}
	}
	require.NoError(t, b.Drop(false))
	if _, err := b.Piece(Piece{DataFile, 0}); !errors.Is(err, diskerr.ErrPruned) {
		t.Errorf("after Drop: %v", err)
	}
}

package base

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/backup/blocks"
	"github.com/pawl-bft/pawl/internal/cluster/restored"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

const (
	manifestTag     = "pawl base"
	manifestVersion = 1

	pieceSize    = 1 << 20
	sumsPerPiece = pieceSize / sha256.Size
)

// File is one of a base's three files. Each holds the SHA-256 of every piece of the
// next, and the cluster file holds that of the first.
type File int

// The numbers are those of the client protocol.
const (
	ManifestFile File = iota
	SumsFile
	DataFile
)

var files = []File{ManifestFile, SumsFile, DataFile}

func (f File) String() string { return [...]string{"base-manifest", "base-sums", "base-data"}[f] }

// Piece is the unit in which a base is verified and fetched: the manifest, or 1 MiB of
// another file.
type Piece struct {
	File  File
	Index uint64
}

// manifest lays out the data file, which holds the blocks, their index, the
// application's state and the named agreements, end to end.
type manifest struct {
	log blocks.Extent
	// The state is that after the first applied entries. If that is 0 there is none.
	applied                    uint64
	stateBytes, agreementBytes uint64
	// sums holds the SHA-256 of each piece of the sums file.
	sums []ledger.Hash
}

// section is a range of the data file.
type section struct{ offset, length uint64 }

func (s section) followedBy(length uint64) section { return section{s.offset + s.length, length} }

func (m *manifest) entries() section    { return section{0, m.log.Bytes} }
func (m *manifest) index() section      { return m.entries().followedBy(m.log.Blocks * blocks.SlotSize) }
func (m *manifest) state() section      { return m.index().followedBy(m.stateBytes) }
func (m *manifest) agreements() section { return m.state().followedBy(m.agreementBytes) }

// length returns that of the sums file or of the data file.
func (m *manifest) length(f File) uint64 {
	if f == SumsFile {
		return m.pieces(DataFile) * sha256.Size
	}
	return m.agreements().followedBy(0).offset
}

func (m *manifest) pieces(f File) uint64 { return (m.length(f) + pieceSize - 1) / pieceSize }

// span returns where a piece lies in its file.
func (m *manifest) span(p Piece) (offset int64, length int) {
	return int64(p.Index * pieceSize), int(min(pieceSize, m.length(p.File)-p.Index*pieceSize))
}

func (m *manifest) encode() []byte {
	w := codec.Writer(manifestTag)
	w.Uint(manifestVersion)
	m.log.Encode(&w)
	w.Uint(m.applied)
	w.Uint(m.stateBytes)
	w.Uint(m.agreementBytes)
	w.Fixed(ledger.JoinHashes(m.sums))
	return w
}

func decodeManifest(b []byte) (*manifest, error) {
	r := codec.NewReader(b)
	r.Expect(manifestTag)
	r.Version(manifestVersion)
	m := &manifest{log: blocks.DecodeExtent(r), applied: r.Uint(), stateBytes: r.Uint(), agreementBytes: r.Uint()}
	sums, err := ledger.SplitHashes(r.Rest())
	m.sums = sums
	r.Require(m.log.Holds(m.applied) && m.stateBytes < 1<<56 && m.agreementBytes <= math.MaxInt32, "a number is out of range")
	r.Require(err == nil && uint64(len(sums)) == m.pieces(SumsFile), "the hashes do not fit the length")
	return m, r.Close()
}

// Content is what goes into a base.
type Content struct {
	// Entries and Index are the files of the extent Log.
	Log            blocks.Extent
	Entries, Index io.ReaderAt
	// State is what the application's Snapshot wrote after the first Applied entries.
	// It is nil if Applied is 0.
	State      *io.SectionReader
	Applied    uint64
	Agreements []atomicbcast.Agreement
}

// Image is a base that has yet to be written to a data folder. The same content always
// gives the same image.
type Image struct {
	manifest *manifest
	sums     []byte
	data     []*io.SectionReader
}

// NewImage hashes the content, which must not change while the image is in use. It calls
// proceed after each piece, and stops if that fails.
func NewImage(c Content, proceed func(done, total uint64) error) (*Image, error) {
	var agreements codec.Writer
	for _, a := range c.Agreements {
		blocks.EncodeAgreement(&agreements, a)
	}
	m := &manifest{log: c.Log, applied: c.Applied, agreementBytes: uint64(len(agreements))}
	image := &Image{manifest: m, data: []*io.SectionReader{
		io.NewSectionReader(c.Entries, 0, int64(m.entries().length)),
		io.NewSectionReader(c.Index, 0, int64(m.index().length)),
	}}
	if c.State != nil {
		m.stateBytes, image.data = uint64(c.State.Size()), append(image.data, c.State)
	}
	image.data = append(image.data, io.NewSectionReader(bytes.NewReader(agreements), 0, int64(len(agreements))))
	for i := range m.pieces(DataFile) {
		piece, err := image.Piece(Piece{DataFile, i})
		if err == nil {
			err = proceed(i*pieceSize+uint64(len(piece)), m.length(DataFile))
		}
		if err != nil {
			return nil, err
		}
		sum := sha256.Sum256(piece)
		image.sums = append(image.sums, sum[:]...)
	}
	for piece := range slices.Chunk(image.sums, pieceSize) {
		m.sums = append(m.sums, sha256.Sum256(piece))
	}
	return image, nil
}

// Sum returns the SHA-256 of the manifest, by which a cluster file names the base.
func (i *Image) Sum() [32]byte { return sha256.Sum256(i.manifest.encode()) }

// Piece returns one of the image's pieces.
func (i *Image) Piece(p Piece) ([]byte, error) {
	if p.File == ManifestFile {
		return i.manifest.encode(), nil
	}
	offset, length := i.manifest.span(p)
	if p.File == SumsFile {
		return i.sums[offset:][:length], nil
	}
	piece := make([]byte, 0, length)
	for _, part := range i.data {
		n := int(max(0, min(int64(length-len(piece)), part.Size()-offset)))
		if n > 0 {
			if read, err := part.ReadAt(piece[len(piece):][:n], offset); read < n {
				return nil, fmt.Errorf("read the backup: %w", err)
			}
		}
		piece, offset = piece[:len(piece)+n], max(0, offset-part.Size())
	}
	return piece, nil
}

// ErrOtherImage reports an image that is not the cluster's base.
var ErrOtherImage = errors.New("it is not what the cluster was restored from")

// Install writes whatever a locked data folder lacks of the image.
func (i *Image) Install(ctx context.Context, folder vfs.FS, from *restored.From, progress func(done, total uint64)) error {
	if i.Sum() != from.Base {
		return ErrOtherImage
	}
	b := Open(folder, from)
	fetch := func(_ context.Context, p Piece, _ func([]byte) bool) ([]byte, error) { return i.Piece(p) }
	var done uint64
	outcome := b.mend(ctx, fetch, func(n int) {
		done += uint64(n)
		progress(min(done, i.manifest.length(DataFile)), i.manifest.length(DataFile))
	})
	return outcome.Err
}

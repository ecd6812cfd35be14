// Package base keeps what a restored cluster began with: the old log, the application's
// state and the named agreements. It lies read-only beside the store, is the same on
// every member, and goes when pruning has passed it.
//
// The cluster file names the base by a hash, which proves every piece of it. So a piece
// that is missing or damaged may come from any member, and a member that has lost its
// disk gets the base just as one mends a flipped bit.
package base

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/pawl-bft/pawl/internal/backup/blocks"
	"github.com/pawl-bft/pawl/internal/cluster/restored"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
	"github.com/pawl-bft/pawl/internal/member/twin"
	"github.com/pawl-bft/pawl/internal/member/vfs"
)

// ErrLacking reports a read of a piece that is missing or damaged. Keep then fetches it.
var ErrLacking = errors.New("this member lacks a part of the restored log")

const (
	cachedPieces = 8
	// urgentPieces bounds the failed reads that wait for Keep.
	urgentPieces = 64
)

// Base is the base in one data folder, whole or not. It is safe for concurrent use.
type Base struct {
	folder vfs.FS
	from   *restored.From
	// opened is nil until a sound manifest has been read or fetched.
	opened atomic.Pointer[opened]
	// urgent carries the pieces that readers have found wanting.
	urgent chan Piece
	// flawed is set from the finding of a bad piece until all are sound.
	flawed atomic.Bool

	// changing is held while a file is written or removed.
	changing sync.Mutex
	dropped  atomic.Bool

	mu    sync.Mutex
	cache []cached
}

type opened struct {
	*manifest
	reader *blocks.Reader
}

type cached struct {
	Piece
	content []byte
}

// Open returns the base that a cluster file names, or nil if from is nil. It reads nothing
// yet. Whoever changes the base must hold the folder's lock.
func Open(folder vfs.FS, from *restored.From) *Base {
	if from == nil {
		return nil
	}
	return &Base{folder: folder, from: from, urgent: make(chan Piece, urgentPieces)}
}

// From returns what the cluster file says of the base.
func (b *Base) From() *restored.From { return b.from }

// Covers reports whether an index lies before the base's end. b may be nil.
func (b *Base) Covers(index uint64) bool { return b != nil && index < b.from.Size }

func (b *Base) open() (*opened, error) {
	if o := b.opened.Load(); o != nil {
		return o, nil
	}
	content, err := b.Piece(Piece{File: ManifestFile})
	if err != nil {
		return nil, err
	}
	m, err := decodeManifest(content)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", ManifestFile, err)
	}
	o := &opened{manifest: m}
	o.reader = blocks.NewReader(m.log, blocks.File{Name: DataFile.String(), ReaderAt: b.section(m.entries())},
		blocks.File{Name: DataFile.String(), ReaderAt: b.section(m.index())})
	b.opened.CompareAndSwap(nil, o)
	return b.opened.Load(), nil
}

// Piece returns a verified piece, which the caller must not change. It fails with
// ErrLacking, or with diskerr.ErrPruned after Drop.
func (b *Base) Piece(p Piece) ([]byte, error) {
	if b.dropped.Load() {
		return nil, diskerr.ErrPruned
	}
	b.mu.Lock()
	if i := slices.IndexFunc(b.cache, func(c cached) bool { return c.Piece == p }); i >= 0 {
		defer b.mu.Unlock()
		hit := b.cache[i]
		b.cache = append(slices.Delete(b.cache, i, i+1), hit)
		return hit.content, nil
	}
	b.mu.Unlock()

	content, err := b.read(p)
	if damage := diskerr.AsDamage(err); damage != nil {
		return nil, b.lacks(p, damage)
	} else if err != nil {
		return nil, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.cache = append(slices.Delete(b.cache, 0, max(0, len(b.cache)+1-cachedPieces)), cached{p, content})
	return content, nil
}

// lacks passes a bad piece on to Keep. The damage goes into the error as text, or the
// replica would take it for the store's.
func (b *Base) lacks(p Piece, damage *diskerr.DamageError) error {
	if b.dropped.Load() {
		return diskerr.ErrPruned // while it was being read
	}
	b.flawed.Store(true)
	select {
	case b.urgent <- p:
	default:
	}
	return fmt.Errorf("%w: %s", ErrLacking, damage.Error())
}

// expected returns a piece's SHA-256.
func (b *Base) expected(p Piece) (ledger.Hash, error) {
	if p == (Piece{File: ManifestFile}) {
		return b.from.Base, nil
	}
	o, err := b.open()
	switch {
	case err != nil:
		return ledger.Hash{}, err
	case (p.File != SumsFile && p.File != DataFile) || p.Index >= o.pieces(p.File):
		return ledger.Hash{}, errors.New("the base has no such piece")
	case p.File == SumsFile:
		return o.sums[p.Index], nil
	}
	sums, err := b.Piece(Piece{SumsFile, p.Index / sumsPerPiece})
	if err != nil {
		return ledger.Hash{}, err
	}
	return ledger.Hash(sums[p.Index%sumsPerPiece*sha256.Size:]), nil
}

// read takes a piece from the disk. What is wrong with that very piece is a
// *diskerr.DamageError.
func (b *Base) read(p Piece) (content []byte, err error) {
	want, err := b.expected(p)
	if err != nil {
		return nil, err
	}
	name, offset := p.File.String(), int64(0)
	if p.File == ManifestFile {
		content, _, err = readManifest(b.folder)
	} else {
		var length int
		offset, length = b.opened.Load().span(p)
		content = make([]byte, length)
		err = diskerr.ReadFailed(name, offset, b.with(b.folder.Open, p.File, func(f vfs.File) error {
			_, err := f.ReadAt(content, offset)
			return err
		}))
	}
	if err == nil && sha256.Sum256(content) != want {
		err = &diskerr.DamageError{File: name, Offset: offset, Reason: "a piece of the restored log does not match its hash"}
	}
	return content, err
}

func readManifest(folder vfs.FS) (content []byte, flaw, err error) {
	content, flaw, err = twin.Read(folder, ManifestFile.String())
	if content == nil && err == nil {
		err = diskerr.ReadFailed(ManifestFile.String(), 0, fs.ErrNotExist)
	}
	return content, flaw, err
}

// with opens a file for one use. That costs little beside hashing a piece, and a file
// that was deleted or replaced is then noticed.
func (b *Base) with(open func(string) (vfs.File, error), file File, use func(vfs.File) error) error {
	f, err := open(file.String())
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}

func (b *Base) section(s section) *io.SectionReader {
	return io.NewSectionReader(data{b}, int64(s.offset), int64(s.length))
}

// data reads the data file through verified pieces.
type data struct{ *Base }

func (d data) ReadAt(p []byte, offset int64) (n int, err error) {
	for n < len(p) {
		at := uint64(offset) + uint64(n)
		piece, err := d.Piece(Piece{DataFile, at / pieceSize})
		if err != nil {
			return n, err
		}
		if at%pieceSize >= uint64(len(piece)) {
			return n, io.EOF
		}
		n += copy(p[n:], piece[at%pieceSize:])
	}
	return n, nil
}

// Batch returns the encoded batch that holds an entry, and the index of its first.
func (b *Base) Batch(index uint64) (first uint64, encoded []byte, err error) {
	o, err := b.open()
	if err != nil {
		return 0, nil, err
	}
	return o.reader.Batch(index)
}

// Hash returns a Merkle node whose last leaf lies in the base.
func (b *Base) Hash(level int, index uint64) (ledger.Hash, error) {
	o, err := b.open()
	if err != nil {
		return ledger.Hash{}, err
	}
	return o.reader.Hash(level, index)
}

// Drop ends the base, once the log starts after it. It removes the files or, with
// keepAside, renames them as the store does with those that a transfer replaces.
func (b *Base) Drop(keepAside bool) error {
	b.changing.Lock()
	defer b.changing.Unlock()
	if b.dropped.Swap(true) {
		return nil
	}
	for _, file := range slices.Backward(files) {
		var err error
		if keepAside {
			err = b.folder.Rename(file.String(), "aside-"+file.String())
		} else {
			err = b.folder.Remove(file.String())
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

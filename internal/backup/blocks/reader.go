package blocks

import (
	"fmt"
	"hash/crc32"
	"io"
	"iter"
	"slices"
	"sync"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/diskerr"
)

const (
	cachedBlocks = 4
	// cachedNodes saves the proofs of neighbouring pages from computing the same high
	// nodes again, each from another block.
	cachedNodes = 1024
)

// File is one of a stretch's files, with the name under which its damage is reported.
type File struct {
	Name string
	io.ReaderAt
}

func (f File) read(length int, offset uint64) ([]byte, error) {
	b := make([]byte, length)
	_, err := f.ReadAt(b, int64(offset))
	return b, diskerr.ReadFailed(f.Name, int64(offset), err)
}

func (f File) damage(offset uint64, reason string) error {
	return &diskerr.DamageError{File: f.Name, Offset: int64(offset), Reason: reason}
}

// Reader reads a stretch in bounded memory. It is safe for concurrent use. Bytes that
// do not match their checksum are a *diskerr.DamageError.
type Reader struct {
	extent         Extent
	entries, index File

	mu     sync.Mutex
	blocks []*Block
	nodes  map[node]ledger.Hash
}

type node struct {
	level int
	index uint64
}

// NewReader reads the extent of two files.
func NewReader(extent Extent, entries, index File) *Reader {
	return &Reader{extent: extent, entries: entries, index: index, nodes: map[node]ledger.Hash{}}
}

func (r *Reader) slot(n uint64) (slot, error) {
	b, err := r.index.read(SlotSize, n*SlotSize)
	if err != nil {
		return slot{}, err
	}
	s, sound := decodeSlot(b)
	if !sound || s.offset > r.extent.Bytes {
		return slot{}, r.index.damage(n*SlotSize, "a slot does not match its checksum")
	}
	return s, nil
}

func (r *Reader) block(s slot) (*Block, error) {
	encoded, err := r.entries.read(int(s.length), s.offset)
	if err != nil {
		return nil, err
	}
	if crc32.Checksum(encoded, castagnoli) != s.sum {
		return nil, r.entries.damage(s.offset, fmt.Sprintf("the block from entry %d does not match its checksum", s.first))
	}
	b, err := parseBlock(encoded)
	if err != nil || b.Start.Size != s.first {
		return nil, r.entries.damage(s.offset, fmt.Sprintf("the block from entry %d is malformed", s.first))
	}
	return b, nil
}

// search returns the number of the last block that begins at or before an index.
func (r *Reader) search(index uint64) (uint64, error) {
	low, high := uint64(0), r.extent.Blocks
	for high-low > 1 {
		middle := low + (high-low)/2
		s, err := r.slot(middle)
		if err != nil {
			return 0, err
		}
		if s.first <= index {
			low = middle
		} else {
			high = middle
		}
	}
	return low, nil
}

// around returns the block that holds an entry.
func (r *Reader) around(index uint64) (*Block, error) {
	if index < r.extent.Start.Size {
		return nil, diskerr.ErrPruned
	}
	r.mu.Lock()
	if i := slices.IndexFunc(r.blocks, func(b *Block) bool { return b.holds(index) }); i >= 0 {
		defer r.mu.Unlock()
		return r.blocks[i], nil
	}
	r.mu.Unlock()

	n, err := r.search(index)
	if err != nil {
		return nil, err
	}
	s, err := r.slot(n)
	if err != nil {
		return nil, err
	}
	b, err := r.block(s)
	if err != nil {
		return nil, err
	}
	if !b.holds(index) {
		return nil, diskerr.ErrNotHeld
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.blocks = append(slices.Delete(r.blocks, 0, max(0, len(r.blocks)+1-cachedBlocks)), b)
	return b, nil
}

// Batch returns the encoded batch that holds an entry, and the index of its first.
func (r *Reader) Batch(index uint64) (first uint64, encoded []byte, err error) {
	b, err := r.around(index)
	if err != nil {
		return 0, nil, err
	}
	first = b.Start.Size
	for _, batch := range b.Batches {
		if index-first < uint64(batch.Len()) {
			return first, batch.Bytes(), nil
		}
		first += uint64(batch.Len())
	}
	return 0, nil, diskerr.ErrNotHeld
}

// Hash returns a Merkle node whose last leaf lies in the stretch.
func (r *Reader) Hash(level int, index uint64) (ledger.Hash, error) {
	r.mu.Lock()
	h, ok := r.nodes[node{level, index}]
	r.mu.Unlock()
	if ok {
		return h, nil
	}
	b, err := r.around((index+1)<<level - 1)
	if err != nil {
		return ledger.Hash{}, err
	}
	h = b.Start.Node(level, index, b.Leaves)
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.nodes) == cachedNodes {
		clear(r.nodes)
	}
	r.nodes[node{level, index}] = h
	return h, nil
}

// FrontierAt returns the frontier at a size that the extent holds.
func (r *Reader) FrontierAt(size uint64) (ledger.Frontier, error) {
	if size == r.extent.End.Size {
		return r.extent.End, nil
	}
	b, err := r.around(size)
	if err != nil {
		return ledger.Frontier{}, err
	}
	return b.Start.Append(b.Leaves[:size-b.Start.Size]), nil
}

// Placed is a batch with the index of its first entry.
type Placed struct {
	First uint64
	*atomicbcast.Batch
}

// Batches yields the batches in order, from the one that holds an entry to the last.
// An error is the last thing that it yields.
func (r *Reader) Batches(from uint64) iter.Seq2[Placed, error] {
	return func(yield func(Placed, error) bool) {
		for next := from; next < r.extent.End.Size; {
			b, err := r.around(next)
			if err != nil {
				yield(Placed{}, err)
				return
			}
			next = b.Start.Size
			for _, batch := range b.Batches {
				first := next
				next += uint64(batch.Len())
				if next > from && !yield(Placed{first, batch}, nil) {
					return
				}
			}
		}
	}
}

// Verify hashes every entry, and checks that the blocks lead from the extent's Start
// to its End. It calls proceed with each block's count of entries, and stops if that fails.
func (r *Reader) Verify(proceed func(entries int) error) error {
	frontier, offset := r.extent.Start, uint64(0)
	for n := range r.extent.Blocks {
		s, err := r.slot(n)
		if err != nil {
			return err
		}
		b, err := r.block(s)
		if err != nil {
			return err
		}
		if s.offset != offset || !b.Start.Equal(frontier) || len(b.Leaves) == 0 {
			return r.entries.damage(offset, fmt.Sprintf("the entries around index %d are not those of the log", frontier.Size))
		}
		frontier, offset = frontier.Append(b.Leaves), offset+uint64(s.length)
		if err := proceed(len(b.Leaves)); err != nil {
			return err
		}
	}
	if offset != r.extent.Bytes || !frontier.Equal(r.extent.End) {
		return r.entries.damage(offset, "the last entries are not those of the log")
	}
	return nil
}

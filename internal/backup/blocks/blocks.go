// Package blocks stores a stretch of the log in two files that only grow: blocks of
// whole batches, and an index of the blocks. A backup is made of such stretches, and
// a restored cluster's members serve one.
//
// Each block begins with the Merkle frontier before its first entry. So any node of
// the tree follows from the one block in which it ends, and no node is stored.
package blocks

import (
	"fmt"
	"hash/crc32"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

const (
	// The batch that reaches fullBytes or fullEntries is its block's last. They bound
	// the work of computing one Merkle node.
	fullBytes   = 128 << 10
	fullEntries = 2048

	maxFrontier = 4 << 10
	maxBlock    = maxFrontier + fullBytes + 2*limit.BatchSize

	// SlotSize is what one block takes in the index.
	SlotSize = 28
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Extent says what a pair of files holds. Bytes beyond it count for nothing.
type Extent struct {
	// Start and End are the frontiers before the first entry and after the last.
	Start, End ledger.Frontier
	// Blocks counts the blocks, and Bytes is their length together.
	Blocks, Bytes uint64
}

// Holds reports whether the tree of that size can be computed from the extent.
func (e Extent) Holds(size uint64) bool { return e.Start.Size <= size && size <= e.End.Size }

// Encode writes the extent.
func (e Extent) Encode(w *codec.Writer) {
	w.Bytes(e.Start.Bytes())
	w.Bytes(e.End.Bytes())
	w.Uint(e.Blocks)
	w.Uint(e.Bytes)
}

// DecodeExtent reads what Encode wrote.
func DecodeExtent(r *codec.Reader) Extent {
	e := Extent{Start: decodeFrontier(r), End: decodeFrontier(r), Blocks: r.Uint(), Bytes: r.Uint()}
	r.Require(e.Start.Size <= e.End.Size && e.Blocks <= e.Bytes && e.Bytes < 1<<56, "a stretch of the log is out of range")
	return e
}

func decodeFrontier(r *codec.Reader) ledger.Frontier {
	f, err := ledger.ParseFrontier(r.Bytes(maxFrontier))
	if err != nil {
		r.Fail(err)
	}
	return f
}

// Append returns the extent after more batches, and the bytes to add to each file.
func (e Extent) Append(batches []*atomicbcast.Batch) (next Extent, entries, index []byte) {
	var slots codec.Writer
	for len(batches) > 0 {
		var leaves []ledger.Hash
		w := codec.Writer(entries)
		w.Bytes(e.End.Bytes())
		for len(batches) > 0 && len(w)-len(entries) < fullBytes && len(leaves) < fullEntries {
			w, leaves = wire.AppendToPage(w, batches[0].Bytes()), append(leaves, batches[0].Leaves()...)
			batches = batches[1:]
		}
		block := w[len(entries):]
		slot{first: e.End.Size, offset: e.Bytes, length: uint32(len(block)), sum: crc32.Checksum(block, castagnoli)}.encode(&slots)
		entries, e.End, e.Blocks, e.Bytes = w, e.End.Append(leaves), e.Blocks+1, e.Bytes+uint64(len(block))
	}
	return e, entries, slots
}

// slot is a block's place in the index.
type slot struct {
	first, offset uint64
	length, sum   uint32
}

func (s slot) encode(w *codec.Writer) {
	start := len(*w)
	w.Uint64(s.first)
	w.Uint64(s.offset)
	w.Uint32(s.length)
	w.Uint32(s.sum)
	w.Uint32(crc32.Checksum((*w)[start:], castagnoli))
}

func decodeSlot(b []byte) (s slot, sound bool) {
	r := codec.NewReader(b)
	s = slot{first: r.Uint64(), offset: r.Uint64(), length: r.Uint32(), sum: r.Uint32()}
	return s, r.Uint32() == crc32.Checksum(b[:SlotSize-crc32.Size], castagnoli) && s.length <= maxBlock
}

// Block is a run of whole batches. It is never changed.
type Block struct {
	// Start is the frontier before its first entry.
	Start   ledger.Frontier
	Batches []*atomicbcast.Batch
	Leaves  []ledger.Hash
}

// End returns the index after its last entry.
func (b *Block) End() uint64 { return b.Start.Size + uint64(len(b.Leaves)) }

func (b *Block) holds(index uint64) bool { return b.Start.Size <= index && index < b.End() }

func parseBlock(encoded []byte) (*Block, error) {
	r := codec.NewReader(encoded)
	b := &Block{Start: decodeFrontier(r)}
	page := r.Rest()
	if err := r.Err(); err != nil {
		return nil, err
	}
	var err error
	b.Batches, b.Leaves, err = ParsePage(page, fullEntries+limit.BatchMessages)
	return b, err
}

// ParsePage decodes and hashes batches that wire.AppendToPage has joined, which may
// hold at most that many entries.
func ParsePage(page []byte, most int) (batches []*atomicbcast.Batch, leaves []ledger.Hash, err error) {
	for len(page) > 0 {
		encoded, rest, err := wire.CutPage(page)
		if err != nil {
			return nil, nil, err
		}
		batch, err := atomicbcast.ParseBatch(encoded)
		if err != nil {
			return nil, nil, err
		}
		batches, leaves, page = append(batches, batch), append(leaves, batch.Leaves()...), rest
		if len(leaves) > most {
			return nil, nil, fmt.Errorf("a page of more than %d entries", most)
		}
	}
	return batches, leaves, nil
}

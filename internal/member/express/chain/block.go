// Package chain holds what members of an express run sign, send and store: blocks,
// proofs, and the remarks that they make in their streams. It checks each on its own.
// The rules for when to make one are in package express.
package chain

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"math"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/barrier"
)

// Stream is the number under which blocks are stored and sent, as if they were the
// frames of a stream. No member's stream reaches it.
const Stream = math.MaxInt32

const version = 1

// Hash names a block, and through its parent every block before it.
type Hash = [sha256.Size]byte

// Name names a run by its epoch, and by the instance after which it opened. No run has
// the zero name.
type Name struct{ Epoch, After uint64 }

// Encode writes the name.
func (n Name) Encode(w *codec.Writer) {
	w.Uint(n.Epoch)
	w.Uint(n.After)
}

// DecodeName reads what Encode wrote.
func DecodeName(r *codec.Reader) Name { return Name{Epoch: r.Uint(), After: r.Uint()} }

// Point is a place in the chain. The kept blocks of all runs form one chain, and are
// numbered along it from 1.
type Point struct {
	Number uint64
	Hash   Hash
}

// Encode writes the point.
func (p Point) Encode(w *codec.Writer) {
	w.Uint(p.Number)
	w.Fixed(p.Hash[:])
}

// DecodePoint reads what Encode wrote.
func DecodePoint(r *codec.Reader) Point {
	p := Point{Number: r.Uint()}
	r.Fixed(p.Hash[:])
	return p
}

// Block is a leader's next batches. It is immutable.
type Block struct {
	Point
	Run    Name
	Parent Hash
	// Milestone, if not nil, is the proof of an earlier block. It lets a member that
	// catches up check a long run piece by piece.
	Milestone *Proof
	Payload   *atomicbcast.Payload
}

// NewBlock returns the block after parent. milestone may be nil.
func NewBlock(run Name, parent Point, milestone *Proof, batches []*atomicbcast.Batch) *Block {
	var motions []atomicbcast.Motion
	if milestone != nil {
		motions = Remark{Kind: Attestation, Run: run, Proof: *milestone}.Motions()
	}
	b := &Block{Run: run, Parent: parent.Hash, Milestone: milestone, Payload: atomicbcast.NewPayload(nil, motions, batches)}
	b.seal(parent.Number + 1)
	return b
}

// ParseBlock decodes and hashes a block, which keeps payload. It fails unless the block
// holds batches, all of which are authentic and may be in a run.
func ParseBlock(number uint64, header, payload []byte, authentic func([]*atomicbcast.Batch) []bool) (*Block, error) {
	r := codec.NewReader(header)
	r.Version(version)
	b := &Block{Run: DecodeName(r)}
	r.Fixed(b.Parent[:])
	if err := r.Close(); err != nil {
		return nil, fmt.Errorf("block %d: %w", number, err)
	}
	var err error
	b.Payload, err = ParseBatches(payload, authentic)
	if err != nil {
		return nil, fmt.Errorf("block %d: %w", number, err)
	}
	if remark, ok := RemarkIn(b.Payload); ok {
		b.Milestone = &remark.Proof
	}
	b.seal(number)
	return b, nil
}

// ParseBatches decodes the payload of a block, or one that a member passes to the leader.
func ParseBatches(payload []byte, authentic func([]*atomicbcast.Batch) []bool) (*atomicbcast.Payload, error) {
	p := atomicbcast.ParsePayload(payload)
	batches := p.Batches()
	if len(batches) == 0 {
		return nil, errors.New("it is malformed, or holds no batch")
	}
	for _, b := range batches {
		if !MayHold(b) {
			return nil, errors.New("it holds a change")
		}
	}
	good := authentic(batches)
	for _, ok := range good {
		if !ok {
			return nil, errors.New("it holds a forged batch")
		}
	}
	p.Authenticate(func([]*atomicbcast.Batch) []bool { return good })
	return p, nil
}

// MayHold reports whether a block may hold the batch. A change or a rejoin would end the
// epoch, and with it the roster whose unanimity the run rests on. A barrier only looks
// like one.
func MayHold(b *atomicbcast.Batch) bool { return b.Kind != atomicbcast.Change || barrier.Is(b) }

// Header returns what is stored and sent in the place of a frame's certificate.
func (b *Block) Header() []byte {
	var w codec.Writer
	w.Uint(version)
	b.Run.Encode(&w)
	w.Fixed(b.Parent[:])
	return w
}

// Follows reports whether b is the block of that run after parent.
func (b *Block) Follows(run Name, parent Point) bool {
	return b.Run == run && b.Number == parent.Number+1 && b.Parent == parent.Hash
}

func (b *Block) seal(number uint64) {
	w, sum := codec.Writer("pawl block v1\x00"), b.Payload.Sum()
	w.Uint(number)
	w.Fixed(b.Header())
	w.Fixed(sum[:])
	b.Point = Point{Number: number, Hash: sha256.Sum256(w)}
}

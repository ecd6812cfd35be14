package chain

import (
	"math"
	"slices"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Kind says what a remark is for.
type Kind int

const (
	// Ready asks for a run.
	Ready Kind = iota + 1
	// Closing promises that its sender locks nothing above the proof in it.
	Closing
	// Abstention closes a run for a member that cannot know what it has locked.
	Abstention
	// Attestation has the wormhole certify the highest proof, and closes nothing.
	Attestation
)

func (k Kind) String() string {
	return [...]string{"nothing", "ready", "closing", "abstention", "attestation"}[k]
}

// Remark is what a member says about a run in its stream, and so to all alike.
type Remark struct {
	Kind Kind
	// Run is the run that it speaks of. A Ready has the current epoch there, and the
	// After of the last run, so it lapses when either changes.
	Run Name
	// Nonce lets a data folder recognise a Ready as its own. It is never 0.
	Nonce uint64
	Proof Proof
}

// A remark travels as motions of an epoch that never comes, and so needs no new kind of
// frame. That matters at the switch: a member that has yet to decide it would convict
// the sender of a frame that it may not parse, but it passes over such motions. They
// also use the room in a stream that is kept for votes, and are no work by themselves.
const remarkEpoch = math.MaxUint64

// Bytes encodes the remark.
func (m Remark) Bytes() []byte {
	var w codec.Writer
	w.Uint(version)
	w.Int(int(m.Kind))
	m.Run.Encode(&w)
	w.Uint(m.Nonce)
	m.Proof.Encode(&w)
	return w
}

// ParseRemark decodes what Bytes wrote. It leaves the proof unchecked.
func ParseRemark(b []byte) (Remark, bool) {
	r := codec.NewReader(b)
	r.Version(version)
	m := Remark{Kind: Kind(r.Int(int(Attestation))), Run: DecodeName(r), Nonce: r.Uint(), Proof: DecodeProof(r)}
	return m, r.Close() == nil && m.Kind != 0
}

// Motions returns the remark as it goes into a frame.
func (m Remark) Motions() (motions []atomicbcast.Motion) {
	for part := range slices.Chunk(m.Bytes(), limit.ValueSize) {
		motions = append(motions, atomicbcast.Motion{
			Epoch:   remarkEpoch,
			Topic:   atomicbcast.Topic{Protocol: atomicbcast.MR, Name: "express"},
			Message: consensus.Message{Step: consensus.Step{Round: 1, Phase: consensus.Phase1}, Value: string(part)},
		})
	}
	return motions
}

// RemarkIn returns the one remark that a payload can hold.
func RemarkIn(p *atomicbcast.Payload) (Remark, bool) {
	var b []byte
	for _, m := range p.Motions() {
		if m.Epoch == remarkEpoch {
			b = append(b, m.Value...)
		}
	}
	if b == nil {
		return Remark{}, false
	}
	return ParseRemark(b)
}

package atomicbcast

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/rbcast"
)

const payloadVersion = 1

// The first byte hashed keeps the two kinds of sum apart.
const (
	sumOfMalformed  = 0
	sumOfWellFormed = 1
)

// Frame is a certified frame of some member's stream.
type Frame = rbcast.Verified[*Payload]

// Payload is what a frame carries: everything that was waiting when its sender's
// wormhole came free. It implements rbcast.Payload.
//
// Bytes that do not parse are a payload too. If a wormhole certified them, they
// are evidence against its member.
type Payload struct {
	encoded   []byte
	sum       [sha256.Size]byte
	votes     []Vote
	motions   []Motion
	batches   []carried
	malformed error
}

// carried is a batch inside a payload.
type carried struct {
	*Batch
	offset    int
	authentic bool
}

// NewPayload encodes a payload. It takes the batches' signatures on trust.
func NewPayload(votes []Vote, motions []Motion, batches []*Batch) *Payload {
	var w codec.Writer
	w.Uint(payloadVersion)
	w.Int(len(votes))
	for _, v := range votes {
		w.Uint(v.Instance)
		writeMessage(&w, v.Message)
	}
	w.Int(len(motions))
	for _, m := range motions {
		w.Uint(m.Epoch)
		writeTopic(&w, m.Topic)
		writeMessage(&w, m.Message)
	}
	w.Int(len(batches))
	control, size := len(w), len(w)
	for _, b := range batches {
		size += len(b.encoded) + 4
	}
	w = append(make(codec.Writer, 0, size), w...)
	p := &Payload{votes: votes, motions: motions}
	for _, b := range batches {
		w.Bytes(b.encoded)
		p.batches = append(p.batches, carried{Batch: b, offset: len(w) - len(b.encoded), authentic: true})
	}
	p.encoded = w
	p.hash(control)
	return p
}

// ParsePayload decodes and hashes a payload, which keeps b. Its batches count as
// forged until Authenticate has passed them.
func ParsePayload(b []byte) *Payload {
	p := &Payload{encoded: b}
	control, err := p.parse()
	if err != nil {
		p = &Payload{encoded: b, malformed: fmt.Errorf("%w payload: %w", ErrMalformed, err)}
	}
	p.hash(control)
	return p
}

// Authenticate checks the client signature of each batch, usually with
// Authentic. Call it once the frame's certificate has verified, before the
// frame is shared.
func (p *Payload) Authenticate(authentic func([]*Batch) []bool) {
	if len(p.batches) == 0 {
		return
	}
	for i, ok := range authentic(p.Batches()) {
		p.batches[i].authentic = ok
	}
}

// Bytes implements rbcast.Payload.
func (p *Payload) Bytes() []byte { return p.encoded }

// Sum implements rbcast.Payload.
func (p *Payload) Sum() [sha256.Size]byte { return p.sum }

// Votes returns the payload's messages about the log.
func (p *Payload) Votes() []Vote { return p.votes }

// Motions returns the payload's messages in named agreements.
func (p *Payload) Motions() []Motion { return p.motions }

// Batches returns the payload's client batches.
func (p *Payload) Batches() []*Batch {
	batches := make([]*Batch, len(p.batches))
	for i, c := range p.batches {
		batches[i] = c.Batch
	}
	return batches
}

// parse returns the length of what comes before the batches.
func (p *Payload) parse() (control int, err error) {
	if len(p.encoded) > limit.FrameSize {
		return 0, fmt.Errorf("%d bytes, where the limit is %d", len(p.encoded), limit.FrameSize)
	}
	r := codec.NewReader(p.encoded)
	r.Version(payloadVersion)
	for range r.Count(limit.FrameVotes) {
		p.votes = append(p.votes, Vote{Instance: r.Uint(), Message: readMessage(r)})
	}
	for range r.Count(limit.FrameVotes) {
		p.motions = append(p.motions, Motion{Epoch: r.Uint(), Topic: readTopic(r), Message: readMessage(r)})
	}
	count := r.Count(limit.FrameSize / limit.BatchOverhead)
	control = len(p.encoded) - r.Remaining()
	weight := 0
	for range count {
		encoded := r.Bytes(limit.BatchSize)
		batch, err := ParseBatch(encoded)
		if err != nil {
			r.Fail(err)
			break
		}
		// Check the weight batch by batch. Parsing keeps a 32-byte hash for each message,
		// so a frame of empty messages would take many times its size in memory.
		weight += batch.weight()
		if weight > limit.FrameSize {
			return 0, fmt.Errorf("its batches weigh more than %d", limit.FrameSize)
		}
		p.batches = append(p.batches, carried{Batch: batch, offset: len(p.encoded) - r.Remaining() - len(encoded)})
	}
	if len(p.votes)+len(p.motions)+count == 0 {
		r.Fail(errors.New("it is empty"))
	}
	return control, r.Close()
}

// hash builds on the batches' own hashes, to spare a second pass over the
// messages. That binds every byte, because a batch has only one encoding.
func (p *Payload) hash(control int) {
	h := sha256.New()
	if p.malformed != nil {
		h.Write([]byte{sumOfMalformed})
		h.Write(p.encoded)
	} else {
		h.Write([]byte{sumOfWellFormed})
		h.Write(p.encoded[:control])
		for _, b := range p.batches {
			h.Write(b.sum[:])
			h.Write(b.Signature())
		}
	}
	h.Sum(p.sum[:0])
}

func (b *Batch) weight() int {
	return len(b.encoded) + limit.BatchOverhead + b.Len()*limit.MessageOverhead
}

package replica

import (
	"fmt"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// maxHeader has room for the report of the largest cluster.
const maxHeader = 64 << 10

// Message is a decoded message from another member. The zero value is one that
// is of no use, and that Receive ignores.
type Message struct {
	header *wire.MemberMessage
	body   []byte
	frame  *atomicbcast.Frame
}

// Decode does the costly part of receiving: parsing, hashing and checking
// signatures. It may run on any goroutine, so each link can have its own. An
// error means that the peer is faulty, but is no proof that convinces others.
func (r *Replica) Decode(e wire.Envelope) (Message, error) { return r.decoder.decode(e) }

// decoder is the part of a replica that the links' goroutines use.
type decoder struct {
	cluster       [32]byte
	verify        roster.Verify
	verifyBatches func(cluster [32]byte, batches []*atomicbcast.Batch) []bool
	streams       atomic.Pointer[streamHeads]
}

// streamHeads holds the current epoch's streams, and how far the core has each.
type streamHeads struct {
	group rbcast.Group
	heads []atomic.Uint64
}

func (s *streamHeads) update(core *atomicbcast.Machine) {
	for i, m := range s.group.Members {
		s.heads[i].Store(core.Streams().Head(m.Number).Position)
	}
}

// begin follows the start of a new core, and advance each run of its steps.
func (d *decoder) begin(group rbcast.Group, core *atomicbcast.Machine) {
	streams := &streamHeads{group: group, heads: make([]atomic.Uint64, len(group.Members))}
	streams.update(core)
	d.streams.Store(streams)
}

func (d *decoder) advance(core *atomicbcast.Machine) { d.streams.Load().update(core) }

func (d *decoder) decode(e wire.Envelope) (Message, error) {
	if len(e.Header) > maxHeader {
		return Message{}, fmt.Errorf("a message header of %d bytes, where the limit is %d", len(e.Header), maxHeader)
	}
	m := Message{header: &wire.MemberMessage{}, body: e.Body}
	if err := proto.Unmarshal(e.Header, m.header); err != nil {
		return Message{}, fmt.Errorf("a message that does not decode: %w", err)
	}
	if m.header.GetFrame() == nil || m.header.GetFrame().GetMend() {
		return m, nil
	}
	// Spend no hashing on a frame that is held already, or that is further ahead
	// than the frames in between could be on their way to the replica.
	f, streams := m.unverified(), d.streams.Load()
	i, ok := streams.group.Index(f.Stream)
	if !ok {
		return Message{}, nil
	}
	if head := streams.heads[i].Load(); f.Position <= head || f.Position > head+2*rbcast.PullFrames {
		return Message{}, nil
	}
	frame, err := d.open(streams.group, f)
	if err != nil {
		return Message{}, err
	}
	return Message{frame: &frame}, nil
}

// unverified returns the frame in a message of that kind.
func (m Message) unverified() store.Frame {
	f := m.header.GetFrame()
	return store.Frame{Stream: wire.Int(f.GetStream()), Position: f.GetPosition(), Payload: m.body, Certificate: f.GetCertificate()}
}

// open verifies a frame. Client signatures come last, so that made-up bytes cost
// only a hash.
func (d *decoder) open(g rbcast.Group, f store.Frame) (atomicbcast.Frame, error) {
	cert, err := wormhole.ParseCertificate(f.Certificate)
	if err != nil {
		return atomicbcast.Frame{}, err
	}
	p := atomicbcast.ParsePayload(f.Payload)
	v, err := rbcast.Verify(g, rbcast.Frame[*atomicbcast.Payload]{Sender: f.Stream, Position: f.Position, Payload: p, Certificate: cert})
	if err == nil {
		p.Authenticate(d.authentic)
	}
	return v, err
}

func (d *decoder) authentic(batches []*atomicbcast.Batch) []bool {
	if d.verifyBatches != nil {
		return d.verifyBatches(d.cluster, batches)
	}
	good := make([]bool, len(batches))
	for i, b := range batches {
		good[i] = d.verify(b.Session.Client[:], b.Statement(d.cluster), b.Signature())
	}
	return good
}

package replica

import (
	"fmt"
	"math"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/format/wire"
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

// intake is what Decode needs to know of the current epoch.
type intake struct {
	group rbcast.Group
	heads []atomic.Uint64
}

func (in *intake) publish(core *atomicbcast.Machine) {
	for i, m := range in.group.Members {
		in.heads[i].Store(core.Streams().Head(m.Number).Position)
	}
}

// Decode does the costly part of receiving: parsing, hashing and checking
// signatures. It may run on any goroutine, so each link can have its own. An
// error means that the peer is faulty, but is no proof that convinces others.
func (r *Replica) Decode(e wire.Envelope) (Message, error) {
	if len(e.Header) > maxHeader {
		return Message{}, fmt.Errorf("a message header of %d bytes, where the limit is %d", len(e.Header), maxHeader)
	}
	m := Message{header: &wire.MemberMessage{}, body: e.Body}
	if err := proto.Unmarshal(e.Header, m.header); err != nil {
		return Message{}, fmt.Errorf("a message that does not decode: %w", err)
	}
	f := m.header.GetFrame()
	if f == nil || f.GetMend() {
		return m, nil
	}
	// Spend no hashing on a frame that is held already, or that is further ahead
	// than the frames in between could be on their way to the replica.
	in := r.intake.Load()
	i, ok := in.group.Index(number(f.GetStream()))
	if !ok {
		return Message{}, nil
	}
	if head := in.heads[i].Load(); f.GetPosition() <= head || f.GetPosition() > head+2*rbcast.PullFrames {
		return Message{}, nil
	}
	frame, err := r.open(in.group, number(f.GetStream()), f.GetPosition(), e.Body, f.GetCertificate())
	if err != nil {
		return Message{}, err
	}
	return Message{frame: &frame}, nil
}

// open verifies a frame. Client signatures come last, so that made-up bytes cost
// only a hash.
func (r *Replica) open(g rbcast.Group, stream int, position uint64, payload, certificate []byte) (atomicbcast.Frame, error) {
	cert, err := wormhole.ParseCertificate(certificate)
	if err != nil {
		return atomicbcast.Frame{}, err
	}
	p := atomicbcast.ParsePayload(payload)
	v, err := rbcast.Verify(g, rbcast.Frame[*atomicbcast.Payload]{Sender: stream, Position: position, Payload: p, Certificate: cert})
	if err == nil {
		p.Authenticate(r.authentic)
	}
	return v, err
}

func (r *Replica) authentic(batches []*atomicbcast.Batch) []bool {
	if r.cfg.VerifyBatches != nil {
		return r.cfg.VerifyBatches(r.cluster, batches)
	}
	good := make([]bool, len(batches))
	for i, b := range batches {
		good[i] = r.cfg.Verify(b.Session.Client[:], b.Statement(r.cluster), b.Signature())
	}
	return good
}

// Receive takes a message from a linked member. Kinds that it does not know are
// ignored, so that later releases can add some.
func (r *Replica) Receive(from int, m Message) {
	p := r.peer(from)
	if p == nil || r.err != nil {
		return
	}
	if m.frame != nil {
		r.offer(*m.frame)
		return
	}
	switch kind := m.header.GetKind().(type) {
	case *wire.MemberMessage_Frame:
		r.mend(kind.Frame, m.body)
	case *wire.MemberMessage_Pull:
		r.servePull(p, kind.Pull)
	case *wire.MemberMessage_Report:
		r.reported(p, kind.Report)
	case *wire.MemberMessage_Checkpoint:
		r.checkpointSigned(p, kind.Checkpoint)
	case *wire.MemberMessage_Record:
		r.unpack(p, kind.Record.GetKind(), m.body)
	case *wire.MemberMessage_SnapshotPull:
		r.offerSnapshot(p)
	case *wire.MemberMessage_SnapshotOffer:
		r.snapshotOffered(kind.SnapshotOffer, m.body)
	case *wire.MemberMessage_ChunkPull:
		r.serveChunk(p, kind.ChunkPull)
	case *wire.MemberMessage_Chunk:
		r.chunkReceived(p, kind.Chunk, m.body)
	}
}

// unpack takes a parcel. Checking one can keep the replica busy for milliseconds,
// so after one that was of no use, the peer's next ones wait their turn. Its reports
// and ours make it send again what we lack.
func (r *Replica) unpack(p *peer, kind wire.Record_Kind, body []byte) {
	if kind < 0 || int(kind) >= len(p.parcels) || r.now.Before(p.parcels[kind]) {
		return
	}
	useful := false
	switch kind {
	case wire.Record_KIND_CHECKPOINT:
		before := r.checkpoints.cosigned.Size
		r.adopt(body)
		useful = r.checkpoints.cosigned.Size > before
	case wire.Record_KIND_HANDOVER:
		useful = r.handoverReceived(body)
	case wire.Record_KIND_RESTART:
		useful = r.restartReceived(body)
	case wire.Record_KIND_WAIVER:
		useful = r.waiverReceived(body)
	case wire.Record_KIND_REJOIN:
		r.rejoinReceived(p, body)
	case wire.Record_KIND_UNSPECIFIED:
	}
	if !useful {
		p.parcels[kind] = r.now.Add(r.cfg.Timeout / 2)
	}
}

// seal cannot fail: only invalid UTF-8 makes protobuf refuse a message, and the
// member protocol has no strings.
func seal(header *wire.MemberMessage, body []byte) wire.Envelope {
	e, _ := wire.Seal(header, body)
	return e
}

func parcel(kind wire.Record_Kind, body []byte) wire.Envelope {
	return seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Record{Record: &wire.Record{Kind: kind}}}, body)
}

// FrameEnvelope returns the message that pushes a frame.
func FrameEnvelope(f rbcast.Frame[*atomicbcast.Payload]) wire.Envelope {
	return frameEnvelope(stored(f), false)
}

// number keeps a number from the wire positive on 32-bit machines.
func number(n uint32) int { return int(min(n, math.MaxInt32)) }

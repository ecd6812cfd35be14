package rbcast

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/wormhole"
)

const frameTag = "pawl frame v1\x00"

// Payload is what a frame carries.
type Payload interface {
	// Bytes returns the payload as it is stored and sent.
	Bytes() []byte
	// Sum returns a collision-resistant hash of those bytes.
	Sum() [sha256.Size]byte
}

// Raw is a payload of plain bytes.
type Raw []byte

// Bytes implements Payload.
func (r Raw) Bytes() []byte { return r }

// Sum implements Payload.
func (r Raw) Sum() [sha256.Size]byte { return sha256.Sum256(r) }

// Frame is one link of a member's stream.
type Frame[P Payload] struct {
	Sender int
	// Position counts the stream's frames from 1.
	Position    uint64
	Payload     P
	Certificate wormhole.Certificate
}

// Verified is a frame that its sender's wormhole has certified. Only Verify
// makes one, so a Machine cannot be handed an unchecked frame.
type Verified[P Payload] struct {
	frame Frame[P]
	after wormhole.Mark
}

// Frame returns the frame.
func (v Verified[P]) Frame() Frame[P] { return v.frame }

// Head returns the head of a stream that ends in this frame.
func (v Verified[P]) Head() Head { return Head{Position: v.frame.Position, Mark: v.after} }

// Head is the end of a stream: its length, and where its last frame left the
// sender's wormhole. It is all that is needed to take the stream up from there.
type Head struct {
	Position uint64
	Mark     wormhole.Mark
}

// Member is one sender of a group.
type Member struct {
	// Number is positive, and is never given to another stream of the cluster.
	Number   int
	Wormhole wormhole.Verifier
	// Peer is what links call the member, if that is not Number.
	Peer int
}

// Group is the fixed set of members that broadcast to each other. It is safe for
// concurrent use, so frames can be verified in parallel.
type Group struct {
	// Cluster keeps one cluster's frames from being replayed in another.
	Cluster [32]byte
	// Members is sorted by number.
	Members []Member
}

// Index returns a member's place in Members.
func (g Group) Index(number int) (int, bool) {
	return slices.BinarySearchFunc(g.Members, number, func(m Member, number int) int { return m.Number - number })
}

// Digest returns what a wormhole certifies for a frame: the msg of line 1.
func (g Group) Digest(sender int, position uint64, payload Payload) wormhole.Digest {
	sum := payload.Sum()
	b := make([]byte, 0, len(frameTag)+len(g.Cluster)+4+8+len(sum))
	b = append(append(b, frameTag...), g.Cluster[:]...)
	b = binary.BigEndian.AppendUint32(b, uint32(sender))
	b = binary.BigEndian.AppendUint64(b, position)
	return sha256.Sum256(append(b, sum[:]...))
}

// Verify checks a frame's certificate, as line 4 does. A frame that fails says
// nothing about its supposed sender: anybody can make up bytes.
func Verify[P Payload](g Group, f Frame[P]) (Verified[P], error) {
	i, ok := g.Index(f.Sender)
	if !ok {
		return Verified[P]{}, fmt.Errorf("a frame from %d, which is no member", f.Sender)
	}
	digest := g.Digest(f.Sender, f.Position, f.Payload)
	if err := g.Members[i].Wormhole.Verify(digest, f.Certificate); err != nil {
		return Verified[P]{}, fmt.Errorf("frame %d of member %d: %w", f.Position, f.Sender, err)
	}
	return Verified[P]{frame: f, after: f.Certificate.After(digest)}, nil
}

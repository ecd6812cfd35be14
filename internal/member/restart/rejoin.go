package restart

import (
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/member/epoch"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/wormhole"
)

// Rejoin is a member's request for a new stream. The member has no stream to put
// that in, so it hands it to the others as a client would, again and again.
type Rejoin struct {
	cfg RejoinConfig
	// batch holds the request to end stream, and to start the next at origin.
	batch  *atomicbcast.Batch
	stream int
	origin wormhole.Mark
	again  time.Time
}

// RejoinConfig describes the member.
type RejoinConfig struct {
	Cluster [32]byte
	Member  int
	Key     roster.Key
	Sign    func(statement []byte) []byte
	Timeout time.Duration
}

// Sessions is the part of the atomic broadcast that says whether a batch can still
// be ordered.
type Sessions interface {
	Lookup(atomicbcast.BatchHeader) atomicbcast.Placement
	Size() uint64
}

// RejoinEffects is what one step wants done.
type RejoinEffects struct {
	step.Out
	// Send, if not nil, goes to every peer.
	Send *atomicbcast.Batch
}

// NewRejoin returns a member's rejoin, which asks for nothing until it is stepped.
func NewRejoin(cfg RejoinConfig) *Rejoin { return &Rejoin{cfg: cfg} }

// Step is to be called for as long as the stream has a gap, and the wormhole stands
// at origin.
func (r *Rejoin) Step(now time.Time, stream int, origin wormhole.Mark, sessions Sessions) (e RejoinEffects, err error) {
	current := r.batch != nil && r.stream == stream && r.origin == origin
	if !current || sessions.Lookup(r.batch.BatchHeader).Verdict != atomicbcast.Ordered {
		// The same request gets the same session after a crash, and so is ordered once.
		session := atomicbcast.Session{Client: r.cfg.Key, Nonce: origin.ID ^ uint64(stream)<<32, Since: sessions.Size()}
		change := epoch.Rejoin(r.cfg.Member, stream, origin).Bytes()
		r.batch, err = atomicbcast.NewBatch(r.cfg.Cluster, atomicbcast.BatchHeader{Session: session, Kind: atomicbcast.Change}, [][]byte{change}, r.cfg.Sign)
		if err != nil {
			return e, err
		}
		r.stream, r.origin = stream, origin
	}
	if e.Due(now, r.again) {
		r.again, e.Send = now.Add(2*r.cfg.Timeout), r.batch
		e.Wake(r.again)
	}
	return e, nil
}

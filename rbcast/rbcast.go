// Package rbcast is reliable FIFO broadcast over wormholes, for any number of
// liars: Algorithm 1 of Correia, Veronese and Lung, whose lines the comments cite.
//
// Each member has one append-only stream of frames. A frame is delivered only
// after its predecessor, and a wormhole gives no frame two successors, so all
// correct members see the same stream from each sender.
//
// It departs from the paper in two ways:
//
//   - Line 5 echoes every message to all. Here the sender pushes its frames,
//     everyone announces what they hold, and whoever lacks a frame pulls it from
//     any holder. A payload then usually crosses each link once. The same path
//     repairs lost messages and crashes, so links need not be reliable.
//   - The paper delivers messages in any order, and its wormhole only needs ids to
//     grow. Here a frame must continue its stream without a gap, so that a
//     position stands for all frames up to it.
//
// A Machine has no goroutine, clock, socket or file. Its caller feeds it events
// and carries out what it returns.
package rbcast

import (
	"errors"
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/wormhole"
)

const (
	// PullFrames bounds the frames that answer one Pull.
	PullFrames = 256
	// PullBytes ends the answer sooner, after the frame that reaches it.
	PullBytes = 4 << 20

	// Offer refuses frames while a stream has 512 frames or 8 MiB that Next has not
	// returned. A pull starts only below half of that, so that its answer fits.
	queueFrames = 2 * PullFrames
	queueBytes  = 2 * PullBytes
)

// Config describes one member of a group.
type Config struct {
	Group Group
	// Self is the own member's number, or 0 for one that only listens.
	Self int
	// Heads, if set, says where to take up each stream, in the order of
	// Group.Members. Otherwise they start at their wormholes' origins.
	Heads []Head
	// Patience is how long a frame that others hold may take to arrive by
	// itself before it is pulled. It must be positive.
	Patience time.Duration
}

// Machine is one member's view of all streams. It is not safe for concurrent use.
type Machine[P Payload] struct {
	cfg     Config
	streams []*stream[P]
	// peers holds those that have announced, sorted by number.
	peers []*peer

	announced   time.Time
	unannounced bool
	pushes      []Frame[P]
	pulls       []Pull
}

type stream[P Payload] struct {
	sender int
	// read is the end of what Next has returned, and head the end of queue.
	read, head Head
	queue      []Verified[P]
	queued     int
	ended      bool
	repair     repair
}

// Draft is a frame that awaits its certificate. The caller must make it durable,
// with every frame delivered so far, before the wormhole sees Digest. A member
// that lost a certified frame could never continue its stream.
type Draft[P Payload] struct {
	Position uint64
	Payload  P
	// After and Digest are the arguments for the wormhole.
	After  wormhole.Mark
	Digest wormhole.Digest
}

// New returns a machine at the given heads. When a process starts again, offer it
// the stored frames that follow them, the own ones too.
func New[P Payload](cfg Config) (*Machine[P], error) {
	_, ok := cfg.Group.Index(cfg.Self)
	switch {
	case !ok && cfg.Self != 0:
		return nil, fmt.Errorf("member %d is not in the group", cfg.Self)
	case cfg.Heads != nil && len(cfg.Heads) != len(cfg.Group.Members):
		return nil, fmt.Errorf("%d heads for %d members", len(cfg.Heads), len(cfg.Group.Members))
	case cfg.Patience <= 0:
		return nil, errors.New("patience must be positive")
	}
	m := &Machine[P]{cfg: cfg}
	for i, member := range cfg.Group.Members {
		head := Head{Mark: member.Wormhole.Origin()}
		if cfg.Heads != nil {
			head = cfg.Heads[i]
		}
		m.streams = append(m.streams, &stream[P]{sender: member.Number, read: head, head: head})
	}
	return m, nil
}

// Draft returns the frame that would continue the own stream with payload. The
// caller has its wormhole certify it (line 1) and passes the result to Broadcast.
// Have only one draft at a time.
func (m *Machine[P]) Draft(payload P) Draft[P] {
	head := m.Head(m.cfg.Self)
	position := head.Position + 1
	return Draft[P]{
		Position: position,
		Payload:  payload,
		After:    head.Mark,
		Digest:   m.cfg.Group.Digest(m.cfg.Self, position, payload),
	}
}

// Broadcast pushes an own frame to all (line 2), and queues it for Next to deliver
// (line 3). It reports false if the frame does not continue the stream.
func (m *Machine[P]) Broadcast(v Verified[P]) bool {
	s := m.stream(m.cfg.Self)
	if s == nil || v.frame.Sender != s.sender || s.ended || !s.follows(v) {
		return false
	}
	s.append(v)
	m.pushes = append(m.pushes, v.frame)
	return true
}

// Offer takes a frame that was pushed or pulled, which are the INITIAL and ECHO of
// line 4, and reports whether it was queued. Only the successor of the stream's
// head is, which makes task T2 run once for each frame. A gap is never accepted: a
// certificate that its sender lost looks the same as one for a frame that it shows
// only to others.
func (m *Machine[P]) Offer(v Verified[P]) bool {
	s := m.stream(v.frame.Sender)
	if s == nil || s.ended || len(s.queue) >= queueFrames || s.queued >= queueBytes || !s.follows(v) {
		return false
	}
	s.append(v)
	return true
}

// Next delivers a stream's next frame (lines 3 and 6). The caller stores it, and
// serves it to whoever pulls it from then on, in place of the echo of line 5. A
// caller that stops reading a stream thereby bounds what its sender can make this
// member keep.
func (m *Machine[P]) Next(sender int) (Verified[P], bool) {
	s := m.stream(sender)
	if s == nil || len(s.queue) == 0 {
		return Verified[P]{}, false
	}
	v := s.queue[0]
	s.queue[0] = Verified[P]{}
	s.queue, s.queued, s.read = s.queue[1:], s.queued-len(v.frame.Payload.Bytes()), v.Head()
	m.unannounced = true
	return v, true
}

// End ends a stream after the frame last delivered. All correct members must end
// it at the same frame.
func (m *Machine[P]) End(sender int) {
	if s := m.stream(sender); s != nil {
		s.ended, s.head, s.queue, s.queued = true, s.read, nil, 0
	}
}

// Head returns the end of what a stream has accepted, delivered or not.
func (m *Machine[P]) Head(sender int) Head {
	if s := m.stream(sender); s != nil {
		return s.head
	}
	return Head{}
}

// Wants reports whether a stream's queue has room for the answer to one pull.
func (m *Machine[P]) Wants(sender int) bool {
	s := m.stream(sender)
	return s != nil && s.wants()
}

func (m *Machine[P]) stream(sender int) *stream[P] {
	if i, ok := m.cfg.Group.Index(sender); ok {
		return m.streams[i]
	}
	return nil
}

// follows reports whether v is the stream's next frame.
//
// It compares whole marks, and not only ids. A wormhole with a journal can give one
// frame several certificates, say with ids 5 and 9. A liar could show each to a
// different member, and send a successor with id 7. If members asked only for a
// higher id, one would take that frame and the other never could.
func (s *stream[P]) follows(v Verified[P]) bool {
	return v.frame.Position == s.head.Position+1 && v.frame.Certificate.Before() == s.head.Mark
}

func (s *stream[P]) append(v Verified[P]) {
	size := len(v.frame.Payload.Bytes())
	s.queue, s.queued, s.head = append(s.queue, v), s.queued+size, v.Head()
	s.repair.received += size
}

func (s *stream[P]) wants() bool {
	return !s.ended && len(s.queue) < queueFrames/2 && s.queued < queueBytes/2
}

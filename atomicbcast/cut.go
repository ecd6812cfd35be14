package atomicbcast

import (
	"cmp"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/consensus/mr2fbc"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/limit"
)

// Cut says how many frames of each stream are ordered, in the order of the
// group's members. Its size does not grow with load.
type Cut []uint64

// Value returns the cut as a consensus value.
func (c Cut) Value() string {
	var w codec.Writer
	for _, position := range c {
		w.Uint(position)
	}
	return string(w)
}

// ParseCut decodes the Value of a cut through n streams.
func ParseCut(value string, n int) (Cut, error) {
	r := codec.NewReader([]byte(value))
	cut := make(Cut, n)
	for i := range cut {
		cut[i] = r.Uint()
	}
	return cut, r.Close()
}

// Decision is the outcome of one instance.
type Decision struct {
	Instance uint64
	Cut      Cut
	// Round is the one that decided it here. Members may differ in it.
	Round uint64
	// Batches lists all that the cut newly covers, in order, dropped ones too.
	Batches []Delivery
	// Agreed lists the named agreements whose deciding messages the cut covers.
	Agreed []Topic
	// Weight measures what it would cost to replay the covered frames.
	Weight int
}

// Delivery is one batch of a decision.
type Delivery struct {
	BatchHeader
	Placement
	// Leaves holds each message's leaf hash.
	Leaves [][sha256.Size]byte
	// Data is the one message of a batch that is not Plain.
	Data []byte
	// The batch is the Length bytes at Offset in the payload of this frame.
	Sender         int
	Position       uint64
	Offset, Length int

	sum       [sha256.Size]byte
	authentic bool
}

// begin starts the current instance of MR_2FBEC. The first coordinator (Algorithm 2,
// line 4) moves on by one member with each instance.
func (m *Machine) begin() {
	instance := m.instance
	m.previous = m.current
	m.detector.SetStarved(m.starved())
	m.current = mr2fbc.New(mr2fbc.Config{
		N:        len(m.streams),
		Self:     m.self.slot,
		Rotation: instance - 1,
		Detector: m.detector,
		Propose:  m.propose,
		Endorse:  func(value string) bool { return m.instance == instance && m.endorse(value) },
	})
	// Only frames after the last cut are searched. A vote for this instance in
	// an earlier one was cast before that cut was decided, so it is a liar's,
	// and a member that starts from a snapshot would never see it.
	for _, s := range m.streams {
		for _, f := range s.frames {
			for _, vote := range f.votes {
				if vote.Instance == instance {
					m.current.Receive(s.slot, vote.Message)
				}
			}
		}
	}
}

// starved reports whether a frame with work has stayed unordered for more than n
// instances, so that every member has had a turn as the first coordinator since.
func (m *Machine) starved() bool {
	for _, s := range m.streams {
		i := slices.IndexFunc(s.frames, func(f frame) bool { return f.work() })
		if i >= 0 && m.instance > s.frames[i].readIn+uint64(len(m.streams)) {
			return true
		}
	}
	return false
}

// fetchProposed asks a proposer for the frames that its cut names, if they are
// still missing after half a timeout. Otherwise a liar could fail every correct
// coordinator's round by showing a frame to it alone. It returns when to look again.
func (m *Machine) fetchProposed(now time.Time) (again time.Time) {
	for k, proposer := range m.streams {
		due, waiting := proposer.proposedAt.Add(m.cfg.Timeout/2), false
		for i, position := range proposer.proposal {
			sender := m.streams[i].sender
			if !now.Before(due) {
				m.rb.Demand(cmp.Or(m.cfg.Group.Members[k].Peer, proposer.sender), sender, position, now)
			} else if position > m.rb.Head(sender).Position {
				waiting, again = true, earliest(again, due)
			}
		}
		if !waiting {
			proposer.proposal = nil
		}
	}
	return again
}

// propose returns this member's value, the v of Algorithm 2, line 2. The cut covers
// all that has been read, and also the own frame that will carry the proposal. The
// coordinator's own batches can then share that frame and its signature.
func (m *Machine) propose() (string, bool) {
	cut := make(Cut, len(m.streams))
	for i, s := range m.streams {
		cut[i] = s.read().Position
	}
	cut[m.self.slot-1]++
	return cut.Value(), true
}

// endorse is the test "v ∈ E" that section 4 adds to line 7 of Algorithm 2, with
// E = R_delivered. It accepts a cut if this member has read all its frames, it is
// nowhere behind the last cut, and it orders a batch or a motion.
//
// Frames are only ever added during an instance, so an endorsement is never taken
// back ("increasing endorsement"). What one correct member has read all will read,
// so all come to endorse its proposal ("eventual endorsement").
func (m *Machine) endorse(value string) bool {
	cut, err := ParseCut(value, len(m.streams))
	if err != nil {
		return false
	}
	work := false
	for i, s := range m.streams {
		if cut[i] < s.cut.Position || cut[i] > s.read().Position {
			return false
		}
		work = work || hasWork(s.frames[:cut[i]-s.cut.Position])
	}
	return work
}

func hasWork(frames []frame) bool {
	for i := range frames {
		if frames[i].work() {
			return true
		}
	}
	return false
}

// deliver expands the cut that line 11 of Algorithm 2 decided, and begins the next
// instance. Section 4 allows any fixed order within one decision.
func (m *Machine) deliver(value string) *Decision {
	// Only an endorsed value is decided, and endorsement has parsed it.
	cut, _ := ParseCut(value, len(m.streams))
	d := &Decision{Instance: m.instance, Cut: cut, Round: m.current.DecidedIn()}
	lanes := make([][]Delivery, len(m.streams))
	for i, s := range m.streams {
		covered := int(cut[i] - s.cut.Position)
		for _, f := range s.frames[:covered] {
			lanes[i] = append(lanes[i], f.batches...)
			d.Agreed = append(d.Agreed, m.agreements.cover(s.slot, f.motions)...)
			d.Weight += f.weight + limit.FrameOverhead
			s.cut, s.weight = f.after, s.weight-f.weight
		}
		s.frames = slices.Delete(s.frames, 0, covered)
	}
	// Streams take turns batch by batch, and the first turn rotates, so that no
	// member's clients are always ahead.
	first := int(m.instance % uint64(len(lanes)))
	lanes = slices.Concat(lanes[first:], lanes[:first])
	for turn := 0; len(lanes) > 0; turn++ {
		lanes = slices.DeleteFunc(lanes, func(lane []Delivery) bool { return len(lane) <= turn })
		for _, lane := range lanes {
			d.Batches = append(d.Batches, m.place(lane[turn]))
		}
	}
	// A client that times out sends its batches to other members too. Drop the queued
	// copies of those that another member's stream has now got ordered.
	m.author.queue.drop(func(b *Batch) bool { return m.sessions.lookup(b.BatchHeader).Verdict == Repeated })
	m.instance++
	m.begin()
	return d
}

func (m *Machine) place(d Delivery) Delivery {
	if d.Sender == m.cfg.Self {
		delete(m.author.queue.accepted, d.sum)
	}
	if d.authentic && m.cfg.Admit(d) {
		d.Placement = m.sessions.place(d.BatchHeader, len(d.Leaves))
	} else {
		d.Placement = Placement{Verdict: Refused}
	}
	return d
}

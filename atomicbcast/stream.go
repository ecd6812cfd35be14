package atomicbcast

import (
	"bytes"
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/format/limit"
	"github.com/pawl-bft/pawl/rbcast"
)

// Conviction proves that a member broke the protocol. Every correct member reads
// the same frame, and ends the stream there.
type Conviction struct {
	Evidence Frame
	Reason   error
}

// stream is what the machine keeps of one member's stream.
type stream struct {
	sender int
	// slot is the member's number in consensus, which counts from 1 without gaps.
	slot int
	// cut is the state at the last decided cut, and frames what was read since.
	cut    streamState
	frames []frame
	weight int
	// proposal is the sender's latest proposed cut. It is kept until the frames that
	// it names have arrived, or fetchProposed has asked for them.
	proposal   Cut
	proposedAt time.Time
}

// streamState is what it takes to go on reading a stream after some frame.
type streamState struct {
	rbcast.Head
	// said is the sender's last vote. It is kept in snapshots, so that a member that
	// starts from one convicts a repeated vote at the same frame as all others do.
	said      voteID
	convicted bool
}

// frame is an unordered frame without its messages' bytes, which are on disk.
type frame struct {
	after streamState
	// readIn is the instance that was under way when it was read.
	readIn  uint64
	votes   []Vote
	motions []Motion
	batches []Delivery
	weight  int
}

// work reports whether the frame is a reason to run an instance.
func (f *frame) work() bool { return len(f.batches)+len(f.motions) > 0 }

func (s *stream) read() streamState {
	if len(s.frames) == 0 {
		return s.cut
	}
	return s.frames[len(s.frames)-1].after
}

// read takes frames from all streams until every window is full or every queue
// empty. One stream's frame may open another's window.
func (m *Machine) read(now time.Time, e *Effects) {
	for more := true; more; {
		more = false
		for _, s := range m.streams {
			for m.inWindow(s) {
				v, ok := m.rb.Next(s.sender)
				if !ok {
					break
				}
				more = true
				e.Read = append(e.Read, v)
				if err := m.take(s, v, now); err != nil {
					e.Convictions = append(e.Convictions, Conviction{Evidence: v, Reason: err})
				}
			}
			if s.read().convicted {
				m.detector.Suspect(s.slot, now)
			}
		}
	}
	if len(e.Read) > 0 {
		m.current.Reconsider()
	}
}

// inWindow reports whether a stream may be read further.
//
// It looks only at decided cuts and at frames already read, and more of either
// never closes it for the same frame. So whatever one correct member has read,
// every other will be able to read, and the windows cannot split them.
func (m *Machine) inWindow(s *stream) bool {
	return s.weight <= m.bounds.Weight &&
		len(s.frames) < m.bounds.Frames &&
		!m.ahead(s.read().said) &&
		!m.agreements.ahead(s.slot)
}

// ahead reports whether a stream's last vote is more than 16 instances ahead, or more
// than one round beyond the highest that is open here.
//
// A future instance counts as being in round 1, as it will be when it begins. If it
// had no bound on rounds, a frame could be readable before that instance begins and
// unreadable after, and a cut that one correct member proposes could be one that
// another can never endorse.
func (m *Machine) ahead(said voteID) bool {
	open := uint64(1)
	if said.instance == m.instance {
		open = m.current.Round()
	}
	return said.instance > m.instance+limit.WindowInstances || (said.instance >= m.instance && said.step.Round > open+1)
}

// take reads one frame into R_delivered (section 4), and passes its votes to their
// instance, which validates them (Algorithm 2, lines 7, 9 and 10). A frame that
// breaks the rules counts as empty, and ends its stream.
func (m *Machine) take(s *stream, v Frame, now time.Time) error {
	p := v.Frame().Payload
	f := frame{after: s.read(), readIn: m.instance}
	f.after.Head = v.Head()
	said, err := m.check(s, p)
	if err != nil {
		f.after.convicted = true
		s.frames = append(s.frames, f)
		m.rb.End(s.sender)
		return err
	}
	f.after.said, f.votes = said, p.votes
	for _, c := range p.batches {
		f.batches = append(f.batches, newDelivery(s.sender, f.after.Position, c))
		f.weight += c.weight()
	}
	f.motions = m.agreements.read(s.slot, p.motions)
	s.frames, s.weight = append(s.frames, f), s.weight+f.weight
	for _, vote := range f.votes {
		if vote.Phase == consensus.Phase1 && vote.Instance >= m.instance && s != m.self {
			if cut, err := ParseCut(vote.Value, len(m.streams)); err == nil {
				s.proposal, s.proposedAt = cut, now
			}
		}
		switch {
		case vote.Instance == m.instance:
			m.current.Receive(s.slot, vote.Message)
		case vote.Instance == m.instance-1 && m.previous != nil && !m.previous.Ahead(s.slot):
			m.previous.Receive(s.slot, vote.Message)
		}
	}
	return nil
}

// check returns the stream's last vote id after the payload, or the offence.
//
// In the paper a vote's phase and round are its broadcast id (section 3.1), so the
// wormhole refuses a second vote in one step. Here the wormhole numbers frames, so
// the readers enforce that: vote ids must grow strictly along a stream.
func (m *Machine) check(s *stream, p *Payload) (voteID, error) {
	if p.malformed != nil {
		return voteID{}, p.malformed
	}
	said := s.read().said
	for _, vote := range p.votes {
		if vote.id().compare(said) <= 0 {
			return voteID{}, fmt.Errorf("it spoke in %v after it had spoken in %v", vote.id(), said)
		}
		said = vote.id()
	}
	return said, m.agreements.check(s.slot, p.motions)
}

func newDelivery(sender int, position uint64, c carried) Delivery {
	d := Delivery{
		BatchHeader: c.BatchHeader,
		Leaves:      c.leaves,
		Sender:      sender,
		Position:    position,
		Offset:      c.offset,
		Length:      len(c.encoded),
		sum:         c.sum,
		authentic:   c.authentic,
	}
	if c.Kind != Plain {
		for entry := range entries(c.BatchHeader, c.Len(), c.encoded) {
			d.Data = bytes.Clone(entry.Data)
		}
	}
	return d
}

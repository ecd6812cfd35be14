package rbsim

import (
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/internal/sim"
	"github.com/pawl-bft/pawl/rbcast"
)

// unreadFrames is the most that a stream may queue for a reader that has stopped.
const unreadFrames = 2 * rbcast.PullFrames

// member drives a correct rbcast.Machine.
type member struct {
	*run
	number int
	alarm  *sim.Alarm
	// stored survives crashes, and machine does not.
	stored  [][]frame
	machine *rbcast.Machine[rbcast.Raw]
	signing bool
	// pausedUntil is when the member reads the others' streams again.
	pausedUntil time.Time
}

func newMember(r *run, number int) *member {
	m := &member{run: r, number: number, stored: make([][]frame, r.Nodes+1)}
	m.alarm = r.NewAlarm(m.step)
	m.start()
	r.broadcast[number] = []rbcast.Raw{}
	for range r.Rand.IntN(8) {
		r.After(r.Between(0, r.Storm()), func() {
			sent := &r.broadcast[number]
			*sent = append(*sent, fmt.Appendf(nil, "message %d of %d", len(*sent)+1, number))
			m.step()
		})
	}
	for range sim.Pick(r.World, 0, 0, 1, 3) {
		r.After(r.Between(0, r.Storm()), m.crash)
	}
	if r.Chance(0.3) {
		m.pausedUntil = r.Now().Add(r.Storm())
	}
	r.After(0, m.step)
	return m
}

// start takes up each stream after its last stored frame.
func (m *member) start() {
	heads := make([]rbcast.Head, m.Nodes)
	for i := range heads {
		heads[i] = rbcast.Head{Mark: m.wormholes[i+1].Origin()}
		if frames := m.stored[i+1]; len(frames) > 0 {
			heads[i] = m.mustVerify(frames[len(frames)-1]).Head()
		}
	}
	machine, err := rbcast.New[rbcast.Raw](rbcast.Config{Group: m.group, Self: m.number, Heads: heads, Patience: patience})
	if err != nil {
		m.Fail("recovery", "member %d cannot start: %v", m.number, err)
	}
	m.machine, m.signing = machine, false
}

func (m *member) crash() {
	// Without a journal, a certificate that is lost ends the stream for good.
	if m.signing && !m.wormholes[m.number].Journaled() {
		return
	}
	if m.signing {
		m.Count("crash: while signing")
	}
	m.Count("crash")
	m.Note(m.number, "crashes and restarts")
	m.start()
	m.step()
}

func (m *member) receive(from int, msg message) {
	switch {
	case msg.frame != nil:
		if v, err := rbcast.Verify(m.group, *msg.frame); err != nil {
			m.Count("frame: does not verify")
		} else if !m.machine.Offer(v) {
			m.Count("frame: does not follow")
		} else if from != msg.frame.Sender {
			m.Count("frame: from another holder")
		}
	case msg.pull != nil:
		held := m.stored[msg.pull.Sender]
		for at := msg.pull.First; at <= uint64(len(held)) && at < msg.pull.First+rbcast.PullFrames; at++ {
			m.net.Send(m.number, from, message{frame: &held[at-1]})
		}
	default:
		m.machine.Announced(from, msg.announce)
	}
	m.step()
}

func (m *member) step() {
	for stream := 1; stream <= m.Nodes; stream++ {
		m.read(stream)
	}
	m.sign()
	e := m.machine.Step(m.Now())
	for to := 1; to <= m.Nodes; to++ {
		if to == m.number {
			continue
		}
		for i := range e.Push {
			m.net.Send(m.number, to, message{frame: &e.Push[i]})
		}
		if e.Announce != nil {
			m.net.Send(m.number, to, message{announce: e.Announce})
		}
	}
	for i, pull := range e.Pulls {
		m.Count("pull")
		m.net.Send(m.number, pull.Holder, message{pull: &e.Pulls[i]})
	}
	m.alarm.Set(e.Again)
}

func (m *member) read(stream int) {
	if stream != m.number && m.Now().Before(m.pausedUntil) {
		switch unread := m.machine.Head(stream).Position - uint64(len(m.stored[stream])); {
		case unread > unreadFrames:
			m.Fail("bounded memory", "member %d queues %d frames of stream %d", m.number, unread, stream)
		case unread == unreadFrames:
			m.Count("queue full")
		}
		return
	}
	for v, ok := m.machine.Next(stream); ok; v, ok = m.machine.Next(stream) {
		m.delivered(m, v.Frame())
		m.stored[stream] = append(m.stored[stream], v.Frame())
	}
}

// sign has the next message certified. After a crash that is the same digest again.
func (m *member) sign() {
	sent := len(m.stored[m.number])
	if m.signing || sent == len(m.broadcast[m.number]) {
		return
	}
	machine, draft := m.machine, m.machine.Draft(m.broadcast[m.number][sent])
	cert, err := m.wormholes[m.number].Certify(draft.After, draft.Digest)
	if err != nil {
		m.Fail("RB1", "member %d cannot continue its stream: %v", m.number, err)
	}
	m.signing = true
	m.After(m.Between(0, 2*patience), func() {
		if m.machine != machine {
			return
		}
		m.signing = false
		if !machine.Broadcast(m.mustVerify(frame{Sender: m.number, Position: draft.Position, Payload: draft.Payload, Certificate: cert})) {
			m.Fail("RB1", "member %d refuses its own frame %d", m.number, draft.Position)
		}
		m.step()
	})
}

func (m *member) mustVerify(f frame) rbcast.Verified[rbcast.Raw] {
	v, err := rbcast.Verify(m.group, f)
	if err != nil {
		m.Fail("RB1", "member %d cannot verify a frame that it holds: %v", m.number, err)
	}
	return v
}

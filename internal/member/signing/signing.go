// Package signing takes a member's drafts through its disk and its wormhole.
//
// A member drafts only while its wormhole stands exactly at the end of its own
// stream. It has then read all that it ever said, so it cannot contradict itself,
// whatever has happened to its disk. reconcile.go gets it there after a start.
//
//	Asking -> Comparing -> Ready -> Syncing -> Certifying -> Ready
//	              |  \------------> Syncing    (a stored draft is resumed)
//	              \--> Gap                     (until the member has a new stream)
package signing

import (
	"errors"
	"fmt"
	"time"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/rbcast"
	"github.com/pawl-bft/pawl/wormhole"
)

// State is what the machine is doing.
type State int

const (
	// Asking waits to hear where the wormhole stands.
	Asking State = iota
	// Comparing waits for the stream to reach the wormhole, and for peers to return
	// frames that this member signed and lost.
	Comparing
	// Ready can begin a draft.
	Ready
	// Syncing waits for the draft to become durable.
	Syncing
	// Certifying waits for the wormhole to certify the draft.
	Certifying
	// Gap has found that no frame leads to where the wormhole stands, so the stream
	// cannot go on.
	Gap
)

func (s State) String() string {
	return [...]string{"asking", "comparing", "ready", "syncing", "certifying", "gap"}[s]
}

// Draft is a frame that awaits its certificate.
type Draft = rbcast.Draft[*atomicbcast.Payload]

// Request holds the arguments of wormhole.Wormhole.Sign.
type Request struct {
	After  wormhole.Mark
	Digest wormhole.Digest
}

// Effects is what one input wants done.
type Effects struct {
	step.Out
	// Mark asks where the wormhole stands. Answer with Marked.
	Mark bool
	// Sign asks for a certificate. Answer with Certified.
	Sign *Request
	// Resume is a stored draft. Store it again, and pass it to Begin.
	Resume *Draft
	// Frame is the draft with its certificate. Store it, and broadcast it.
	Frame *atomicbcast.Frame
	// Dropped reports that the draft will never be certified.
	Dropped bool
	// GapChanged reports that a gap was found or has closed, which peers must hear.
	GapChanged bool
	// Err stops the member.
	Err error
}

// Machine is one member's signing. It is deterministic, and not safe for concurrent use.
type Machine struct {
	member  int
	timeout time.Duration

	// mark is where the wormhole stands, or nil if it must be asked.
	mark  *wormhole.Mark
	draft *draft
	// busy is set while a request is with the wormhole.
	busy bool
	// failure is the wormhole's last error, if it has not worked since. The first of
	// those errors came at failedAt, and retry is when to try again.
	failure         error
	failedAt, retry time.Time

	comparison
}

// draft keeps its stream and group, as the epoch may end before it is certified.
type draft struct {
	Draft
	stream int
	group  rbcast.Group
	// covered is set once a sync has begun after the draft was written, and durable
	// once that sync has ended.
	covered, durable bool
}

// New returns the machine of a member that has just started.
func New(member int, timeout time.Duration) *Machine {
	return &Machine{member: member, timeout: timeout}
}

// State returns the state, given the end of the own stream.
func (m *Machine) State(head rbcast.Head) State {
	switch {
	case m.draft != nil && m.draft.durable:
		return Certifying
	case m.draft != nil:
		return Syncing
	case m.mark == nil:
		return Asking
	case *m.mark == head.Mark && m.peersHeard:
		return Ready
	case m.gap:
		return Gap
	}
	return Comparing
}

// Mark returns where the wormhole stands. It is the zero mark while Asking.
func (m *Machine) Mark() wormhole.Mark {
	if m.mark == nil {
		return wormhole.Mark{}
	}
	return *m.mark
}

// Busy reports that a request is with the wormhole.
func (m *Machine) Busy() bool { return m.busy }

// Failure returns the wormhole's last error, if it has not worked since.
func (m *Machine) Failure() error { return m.failure }

// Step asks the wormhole for what is due, or compares it with the stream.
func (m *Machine) Step(now time.Time, v View) (e Effects) {
	if m.busy || !e.Due(now, m.retry) {
		return e
	}
	switch m.State(v.Head) {
	case Asking:
		m.busy, e.Mark = true, true
	case Certifying:
		m.busy, e.Sign = true, &Request{After: m.draft.After, Digest: m.draft.Digest}
	case Comparing, Ready, Gap:
		if v.Seated {
			m.reconcile(now, v, &e)
		}
	case Syncing:
	}
	return e
}

// Begin takes a draft that has been written to the store. The wormhole sees it only
// after a sync, which also covers every frame that justifies its votes. Otherwise a
// crash could lose a certified frame, and the stream could never go on.
func (m *Machine) Begin(d Draft, stream int, group rbcast.Group) {
	m.draft = &draft{Draft: d, stream: stream, group: group}
}

// SyncBegun reports that a sync has begun, which covers all that was written so far.
func (m *Machine) SyncBegun() {
	if m.draft != nil {
		m.draft.covered = true
	}
}

// Synced reports the end of that sync.
func (m *Machine) Synced() {
	if m.draft != nil && m.draft.covered {
		m.draft.durable = true
	}
}

// Marked reports the end of Effects.Mark.
func (m *Machine) Marked(now time.Time, mark wormhole.Mark, err error) (e Effects) {
	m.answered(now, err, &e)
	if err == nil {
		m.mark, m.searched = &mark, false
	}
	return e
}

// Certified reports the end of Effects.Sign.
func (m *Machine) Certified(now time.Time, cert wormhole.Certificate, err error) (e Effects) {
	if errors.Is(err, wormhole.ErrDiverged) {
		m.busy, m.draft, m.mark = false, nil, nil
		e.Dropped = true
		return e
	}
	m.answered(now, err, &e)
	if err != nil {
		return e
	}
	d := m.draft
	frame, err := rbcast.Verify(d.group, rbcast.Frame[*atomicbcast.Payload]{Sender: d.stream, Position: d.Position, Payload: d.Payload, Certificate: cert})
	if err != nil {
		e.Err = fmt.Errorf("this wormhole is not the one that the cluster has enrolled for member %d: %w", m.member, err)
		return e
	}
	m.draft, m.mark = nil, new(frame.Head().Mark)
	e.Frame = &frame
	return e
}

// answered keeps track of a wormhole that fails, and tells the operator once.
func (m *Machine) answered(now time.Time, err error, e *Effects) {
	switch {
	case err == nil && m.failure != nil:
		e.Note(step.Info, "the wormhole works again")
	case wormhole.Final(err):
		e.Err = err
	case err != nil && m.failure == nil:
		e.Note(step.Warning, "waiting for the wormhole: %v", err)
	}
	if m.failure == nil {
		m.failedAt = now
	}
	m.busy, m.failure = false, err
	if err != nil {
		m.retry = now.Add(m.pauseAfter(now.Sub(m.failedAt)))
	}
}

// pauseAfter returns how long to leave a wormhole that has been failing for so long.
// The kernel may log each try, as it does while a TPM's context gap is used up. So the
// pause grows from half a timeout, but only to a small share of the outage.
func (m *Machine) pauseAfter(outage time.Duration) time.Duration {
	const outageShare, longest = 16, 5 * time.Second
	return max(m.timeout/2, min(outage/outageShare, longest))
}

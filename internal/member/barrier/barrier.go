// Package barrier lets a member find out that its log is up to date.
//
// A barrier is a batch that the member signs itself, and that every member drops when
// it is ordered, so it leaves no entry. No cut that was decided before the batch was
// made can cover it. So once the member has applied the cut that does, its log holds
// everything that was acknowledged before it asked.
package barrier

import "github.com/pawl-bft/pawl/atomicbcast"

// Config describes the member.
type Config struct {
	Cluster [32]byte
	// Key is the node key, and Sign signs with it.
	Key  atomicbcast.ClientKey
	Sign func(statement []byte) []byte
	// Coin flips an unpredictable coin.
	Coin func() bool
}

// Machine keeps one barrier under way at a time. All who ask meanwhile share the next.
// It is deterministic, and not safe for concurrent use.
type Machine struct {
	cfg Config
	// Tickets up to wanted have been given out, and those up to passed are done.
	wanted, passed uint64
	// sent is the session of the batch for ticket passed+1, or nil.
	sent *atomicbcast.Session
}

// New returns a machine that has given out no ticket.
func New(cfg Config) *Machine { return &Machine{cfg: cfg} }

// Request returns the ticket of a barrier that has not been made yet.
func (m *Machine) Request() uint64 {
	ticket := m.passed + 1
	if m.sent != nil {
		ticket++
	}
	// After a drop, a later ticket than this one may be out already.
	m.wanted = max(m.wanted, ticket)
	return ticket
}

// Due reports whether Send is to be called.
func (m *Machine) Due() bool { return m.sent == nil && m.wanted > m.passed }

// Send makes the next barrier, given the size of the log, and hands it to submit.
func (m *Machine) Send(size uint64, submit func(*atomicbcast.Batch) error) error {
	// A fresh nonce keeps a barrier from before a crash from being taken for this one.
	session := atomicbcast.Session{Client: m.cfg.Key, Since: size}
	for range 64 {
		session.Nonce <<= 1
		if m.cfg.Coin() {
			session.Nonce++
		}
	}
	// A node key may order no change but its own rejoin, which this is not.
	header := atomicbcast.BatchHeader{Session: session, Kind: atomicbcast.Change}
	batch, err := atomicbcast.NewBatch(m.cfg.Cluster, header, [][]byte{[]byte("barrier")}, m.cfg.Sign)
	if err != nil {
		return err
	}
	if err := submit(batch); err != nil {
		return err
	}
	m.sent = &session
	return nil
}

// Decided returns the ticket that a decision has passed, or 0. stream is the own one.
func (m *Machine) Decided(d *atomicbcast.Decision, stream int) (ticket uint64) {
	if m.sent == nil {
		return 0
	}
	for i := range d.Batches {
		if b := &d.Batches[i]; b.Sender == stream && b.Session == *m.sent {
			m.sent = nil
			m.passed++
			return m.passed
		}
	}
	return 0
}

// Dropped reports that the barrier under way may be lost, so that it is made again.
func (m *Machine) Dropped() { m.sent = nil }

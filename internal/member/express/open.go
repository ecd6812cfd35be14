package express

import (
	"maps"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/member/express/chain"
)

// This file is a member's part in a run that it has not closed.

// Received takes a block, from the leader or in answer to a pull.
func (m *Machine) Received(from int, b *chain.Block) {
	r := m.run
	switch {
	case r == nil || b.Run != r.name:
	case m.State() == Ending:
		m.fetched(from, b)
	case m.State() != Open || from != r.leader || b.Number != m.tip().Number+1:
		// A block that a link has lost is not sent again. The leader's wait for it ends the run.
	case m.sound(b):
		r.hold(b)
	default:
		r.close(BadBlock)
	}
}

// sound checks the leader's next block. Its batches were checked as it was parsed.
func (m *Machine) sound(b *chain.Block) bool {
	r := m.run
	// The leader sends no block more than Depth beyond one that it has delivered, and it
	// delivered that on this member's lock.
	if !b.Follows(r.name, m.tip()) || b.Number > r.voices[m.self].lock+m.cfg.Depth || weigh(b.Payload.Batches()...) > blockWeight {
		return false
	}
	if !m.needsMilestone(b.Number) {
		return true
	}
	p := b.Milestone
	return p != nil && p.Number+m.cfg.Depth >= b.Number && p.Valid(m.epoch.Roster, r.name, m.cfg.Verify)
}

// needsMilestone picks every Depth-th block of the run, from the second on. So a proof is
// never more than 2×Depth blocks away from a member that catches up.
func (m *Machine) needsMilestone(number uint64) bool {
	inRun := number - m.run.base.Number
	return inRun > m.cfg.Depth && inRun%m.cfg.Depth == 0
}

// Acked takes a peer's haves and its lock.
func (m *Machine) Acked(from int, a chain.Ack) {
	place := placeOf(m.epoch.Roster, from)
	if place < 0 || place == m.self {
		return
	}
	m.greeted[from] = a.Run
	if m.run == nil || a.Run != m.run.name {
		return
	}
	v, proved := &m.run.voices[place], max(m.proof().Number, m.run.base.Number)
	for i, have := range a.Haves {
		// A have may outrun its block, but only by Depth.
		if number := a.First + uint64(i); m.State() == Open && number > proved && number <= m.tip().Number+m.cfg.Depth {
			v.haves[number] = have
		}
	}
	if own, ok := m.pointAt(a.Lock.Number); ok && own == a.Lock {
		v.lock = max(v.lock, a.Lock.Number)
	}
}

func (m *Machine) stepOpen(now time.Time, v View, e *Effects) {
	r := m.run
	m.watch(v)
	if r.closed != None {
		return
	}
	ack := chain.Ack{Run: r.name, First: r.had + 1}
	news := !r.greeted
	r.greeted = true
	for r.had < r.durable.block {
		ack.Haves, news = append(ack.Haves, m.have()), true
	}
	m.prove()
	if r.closed != None {
		return
	}
	// The lock keeps within Depth of delivery, or a member that kept its locks from this
	// one could make it hold blocks without end.
	own := &r.voices[m.self]
	if lock, ok := m.pointAt(min(r.durable.proof, m.history.head.Number+m.cfg.Depth)); ok && lock.Number > own.lock {
		own.lock, ack.Lock, news = lock.Number, lock, true
	}
	if news {
		e.Ack = &ack
	}
	m.countLocks()

	m.pass(now, v, e)
	if r.closed == None && r.leader == m.cfg.Member {
		m.lead(e)
	}
	r.store(now, e)
	if len(r.held) > 0 && e.Due(now, r.held[0].since.Add(m.deadline())) && r.held[0].Number > m.final() {
		r.close(BlockOverdue)
	}
	m.attest(now, e)
}

// deadline is how long a block or a batch may take from end to end. The wormholes need
// three signatures in a row, so a member that is always just in time gains little.
func (m *Machine) deadline() time.Duration { return m.cfg.Timeout + m.signing }

// watch closes the run for any reason but lateness.
func (m *Machine) watch(v View) {
	switch r := m.run; {
	case v.Hindrance != None:
		r.close(v.Hindrance)
	case m.remarks.anyUrgent():
		r.close(StreamWork)
	case m.remarks.anyClosed():
		r.close(PeerClosed)
	case r.waste > m.cfg.Waste:
		r.close(Wasteful)
	case m.remarks.of(m.cfg.Member).attestations >= m.cfg.Attestations:
		r.close(Aged)
	}
}

// have signs the next block, which is durable.
func (m *Machine) have() chain.Signature {
	r := m.run
	r.had++
	block, _ := m.pointAt(r.had) // Nothing is delivered before this member has signed it.
	have := chain.Signature(m.cfg.Sign(chain.HaveStatement(m.epoch.Roster.Cluster, r.name, block)))
	r.voices[m.self].haves[r.had] = have
	return have
}

// prove keeps the proof of the highest block that all have signed.
func (m *Machine) prove() {
	r, members := m.run, m.epoch.Roster
	for number := r.had; number > max(m.proof().Number, r.base.Number); number-- {
		lacks := func(v voice) bool {
			_, signed := v.haves[number]
			return !signed
		}
		if slices.ContainsFunc(r.voices, lacks) {
			continue
		}
		block, _ := m.pointAt(number) // Nothing is delivered beyond the highest proof.
		p, statement := chain.Proof{Point: block}, chain.HaveStatement(members.Cluster, r.name, block)
		for i, v := range r.voices {
			have := v.haves[number]
			if i != m.self && !members.Signed(members.Members[i].Number, statement, have[:], m.cfg.Verify) {
				r.close(BadHave)
				return
			}
			p.Haves = append(p.Haves, have)
			maps.DeleteFunc(v.haves, func(n uint64, _ chain.Signature) bool { return n <= number })
		}
		m.keep(p)
	}
}

// countLocks finds the last block that all n members have locked.
func (m *Machine) countLocks() {
	r := m.run
	least := r.voices[0].lock
	for _, v := range r.voices {
		least = min(least, v.lock)
	}
	// The own lock is among them, so the memo is this run's.
	if least > max(m.final(), r.base.Number) {
		m.memo.final, m.memo.changed = least, true
	}
}

// pass hands the own batches to the leader, and closes the run if one is overdue.
func (m *Machine) pass(now time.Time, v View, e *Effects) {
	r := m.run
	batches, oldest := v.Source.Lend(now)
	r.unsent = append(r.unsent, batches...)
	// While a block waits for delivery here, it may hold the oldest batch.
	delivering := m.final() > m.history.head.Number
	switch {
	case holdsChange(batches):
		r.close(StreamWork)
	case !oldest.IsZero() && e.Due(now, oldest.Add(m.deadline())) && !delivering:
		r.close(BatchOverdue)
	case r.leader == m.cfg.Member:
		r.inbox.add(m.self, r.unsent)
		r.unsent = nil
	case m.greeted[r.leader] == r.name:
		e.Pass, r.unsent = r.unsent, nil
	}
}

// attest asks for the highest proof to be certified, if it is new and the time has come.
// That finds a dead wormhole before it is needed, and exposes any older copy of the folder.
func (m *Machine) attest(now time.Time, e *Effects) {
	r := m.run
	if proved := m.proof().Number; proved > r.attested && e.Due(now, r.attestedAt.Add(m.cfg.AttestEvery)) {
		r.attested, r.attestedAt, r.attests = proved, now, true
	}
}

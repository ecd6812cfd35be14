// Package divergence finds out whether a member's replicated state differs from the
// others'. Checkpoints cover only the log, so the evidence is what members sign about
// their snapshots.
//
// Members that apply the log alike take the same snapshots after the same instances.
// So a peer dissents if its signature is not on this member's snapshot of that instance,
// or if this member took none there: a snapshot's length decides when the next is due,
// and members whose states differ may never again take one together.
//
// A dissent proves nothing, since a liar can sign anything. Each finding rests on f+1
// members, and says no more than follows from one of them being correct:
//
//	Outvoted   f+1 peers dissent. Two members that do not lie have different states.
//	Diverged   f+1 members have signed one and the same other snapshot.
//	Split      f+1 members are outvoted, or two states each have f+1 members.
//	           No state is shared by n-f members, as it is if the application is
//	           deterministic and at most f members are faulty.
//
// A report does not say which manifest a signature is on. So the proof of Diverged is
// the offer that any member, of any release, makes for a state transfer.
package divergence

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/consensus"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/peers"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
)

// askTimeouts is how many timeouts lie between two questions for offers.
const askTimeouts = 2

// Config describes the member.
type Config struct {
	Cluster [32]byte
	Member  int
	Verify  roster.Verify
	Timeout time.Duration
}

// View is what the machine needs to know of the member at one step.
type View struct {
	// Decided is the last instance that was applied, and Size the log's.
	Decided, Size uint64
	// Base is the instance at which the log starts. It matters only while the member is to be mended.
	Base uint64
	// Roster is the newest that the member knows. Only its members count as witnesses.
	Roster  *roster.Roster
	Rosters Rosters
	Peers   peers.List
}

// Rosters is the history of the rosters, as the member's own log has it.
type Rosters interface {
	// SignersOf returns the roster that ordered the last entry of a log of that size.
	SignersOf(size uint64) *roster.Roster
}

// Effects is what one step wants done.
type Effects struct {
	step.Out
	// Ask lists the peers to ask for an offer.
	Ask []int
	// Changed says that the finding is to be stored and reported.
	Changed bool
}

// Machine compares one member's snapshots with its peers'. It is deterministic, and not
// safe for concurrent use.
type Machine struct {
	cfg     Config
	finding Finding
	own     history
	// agreed is the newest own snapshot that n-f members have signed. Evidence from
	// before it is out of date.
	agreed uint64
	// witnesses holds what has come over the present link to each peer.
	witnesses map[int]*witness
	askAgain  time.Time
}

type witness struct {
	// judged is the peer's newest signature that could be compared, and stance the outcome.
	judged *wire.Signature
	stance stance
	// dissented is set from its first dissent on.
	dissented bool
	// asked is set while it owes an offer. offer waits until the member has got that far.
	asked bool
	offer *offer
}

type stance int

const (
	unknown stance = iota
	agrees
	dissents
)

type offer struct {
	snapshot
	signatures roster.Signatures
}

// New returns the machine of a member that has just started, with the finding that it had
// stored. It goes on from that snapshot, or from the start of the log if that is nil.
func New(cfg Config, stored Finding, from *store.Manifest) *Machine {
	m := &Machine{cfg: cfg, finding: stored, own: history{{}}, witnesses: map[int]*witness{}}
	if from != nil {
		m.own = history{describe(*from)}
	}
	return m
}

// Finding returns what the member has found out about its state.
func (m *Machine) Finding() Finding { return m.finding }

// Took reports an own snapshot. Call it before the next Step, whether or not the snapshot
// is durable by then.
func (m *Machine) Took(manifest store.Manifest) { m.own = m.own.add(describe(manifest)) }

// GivesUp reports whether a snapshot is of the state that the member is to give up,
// although f+1 members have signed it.
func (m *Machine) GivesUp(manifest store.Manifest) bool {
	return m.finding.SelfVouched() && slices.Contains(m.own, describe(manifest))
}

// Lost reports the end of a link. The next may be to another holder of that number.
func (m *Machine) Lost(peer int) { delete(m.witnesses, peer) }

// WantsOffer reports whether a peer was asked for an offer, and has not answered.
func (m *Machine) WantsOffer(peer int) bool {
	w := m.witnesses[peer]
	return w != nil && w.asked
}

// Offered takes a peer's answer. Its signatures have not been checked.
func (m *Machine) Offered(peer int, manifest store.Manifest, signatures roster.Signatures) {
	if m.WantsOffer(peer) {
		w := m.witnesses[peer]
		w.asked, w.offer = false, &offer{describe(manifest), signatures}
	}
}

// Differing lists the linked members that dissent, or that say they have diverged.
func (m *Machine) Differing(linked peers.List) (members []int) {
	for _, p := range linked {
		w := m.witnesses[p.Number]
		if w != nil && (w.stance == dissents || p.Report.GetFinding() == wire.Report_FINDING_DIVERGED) {
			members = append(members, p.Number)
		}
	}
	return members
}

// Step weighs the evidence. Call it after each run of events.
func (m *Machine) Step(now time.Time, v View) (e Effects) {
	before := m.finding
	for _, p := range v.Peers {
		if _, listed := v.Roster.Member(p.Number); listed {
			m.hear(p, v, &e)
		} else {
			m.Lost(p.Number)
		}
	}
	if newest := m.own.newest().instance; m.agreed < newest {
		m.agreed = max(m.agreed, m.signedByQuorum(v))
	}
	if m.lapses(v) {
		m.finding = Finding{}
		e.Note(step.Warning, "this member's state is the same as the others' again")
	}
	dissenters := m.dissenters(v)
	m.conclude(len(dissenters), v)
	e.Changed = m.finding.Kind != before.Kind || m.finding.Rivalled() != before.Rivalled()
	if m.finding.Kind != before.Kind && m.finding.Kind != None {
		e.Note(step.Alarm, "%s", m.finding)
	}
	if len(dissenters) > 0 && !m.finding.Rivalled() && e.Due(now, m.askAgain) {
		m.ask(now, dissenters, &e)
	}
	return e
}

// lapses reports whether n-f members share the state that the finding was about.
//
// A request to mend is carried out even so. A crash in the middle of a graft can leave the
// right snapshot behind wrong ones, and only a finished graft drops those. That is not so
// if the log starts with the right snapshot, or if f+1 members have signed the others too.
func (m *Machine) lapses(v View) bool {
	f := m.finding
	return f.Kind != None && m.agreed >= f.Since && (!f.Mend || f.SelfVouched() || m.agreed <= v.Base)
}

// hear compares the newest signature in a peer's report that is not ahead of this member.
// The report stays, so one that came early is compared at a later step.
func (m *Machine) hear(p *peers.Peer, v View, e *Effects) {
	w := m.witnesses[p.Number]
	if w == nil {
		w = &witness{}
		m.witnesses[p.Number] = w
	}
	var newest *wire.Signature
	for _, s := range p.Report.GetSnapshots() {
		if s.GetSubject() <= v.Decided && s.GetSubject() > newest.GetSubject() {
			newest = s
		}
	}
	if newest == nil || (newest.GetSubject() == w.judged.GetSubject() && bytes.Equal(newest.GetSignature(), w.judged.GetSignature())) {
		return
	}
	w.judged, w.stance = newest, m.judge(p.Number, newest, v)
	if w.stance == dissents && !w.dissented {
		w.dissented = true
		e.Note(step.Warning, "member %d has signed a state that this member did not have after instance %d", p.Number, newest.GetSubject())
	}
}

func (m *Machine) judge(peer int, s *wire.Signature, v View) stance {
	i, known := m.own.upTo(s.GetSubject())
	if !known {
		return unknown
	}
	own := m.own[i]
	statement := roster.SnapshotStatement(m.cfg.Cluster, own.sum)
	if own.instance == s.GetSubject() && v.Rosters.SignersOf(own.size+1).Signed(peer, statement, s.GetSignature(), m.cfg.Verify) {
		return agrees
	}
	return dissents
}

// signedByQuorum returns the newest own snapshot such that n-f members, with this one, have
// signed it or a later one. It returns 0 if there is none.
func (m *Machine) signedByQuorum(v View) uint64 {
	count := consensus.Quorum(len(v.Roster.Members))
	var instances []uint64
	if _, listed := v.Roster.Member(m.cfg.Member); listed {
		instances = append(instances, m.own.newest().instance)
	}
	for _, w := range m.witnesses {
		if w.stance == agrees {
			instances = append(instances, w.judged.GetSubject())
		}
	}
	if len(instances) < count {
		return 0
	}
	slices.Sort(instances)
	return instances[len(instances)-count]
}

// dissenters lists the peers whose dissent is not out of date.
func (m *Machine) dissenters(v View) (members []int) {
	for _, p := range v.Peers {
		if w := m.witnesses[p.Number]; w != nil && w.stance == dissents && w.judged.GetSubject() > m.agreed {
			members = append(members, p.Number)
		}
	}
	return members
}

// conclude sharpens the finding. Witnesses that go away take nothing back.
func (m *Machine) conclude(dissenters int, v View) {
	f, needed := &m.finding, v.Roster.Vouchers()
	if f.Kind == None && dissenters >= needed {
		m.find(Outvoted)
	}
	if f.Kind == Outvoted && 1+v.Peers.Count(m.saysOutvoted) >= needed {
		m.find(Split)
	}
	for _, p := range v.Peers {
		w := m.witnesses[p.Number]
		if w == nil || w.offer == nil || w.offer.instance > v.Decided {
			continue
		}
		if signers := m.rivals(w.offer, v); signers != nil && !f.Rivalled() {
			m.find(Diverged)
			f.Rivals, f.Size = signers, w.offer.size
		}
		w.offer = nil
	}
	// With an even number of members, two states can each have f+1. Neither is the wrong one.
	// A member that is being mended may hold part of the others' history, which shows nothing.
	if f.Kind == Diverged && !f.Mend && dissenters >= needed && m.sharing(v) >= needed {
		m.find(Split)
	}
}

// sharing counts the members that have this one's state since the finding, with itself.
// A peer that has dissented before shows only that the difference has passed.
func (m *Machine) sharing(v View) (count int) {
	if _, listed := v.Roster.Member(m.cfg.Member); listed {
		count++
	}
	for _, w := range m.witnesses {
		if w.stance == agrees && !w.dissented && w.judged.GetSubject() >= m.finding.Since {
			count++
		}
	}
	return count
}

func (m *Machine) find(kind Kind) {
	newest, f := m.own.newest(), &m.finding
	if f.Kind == None {
		// A member can also differ by not having taken a snapshot since the agreed one.
		f.Since, f.Size = max(m.agreed+1, newest.instance), newest.size
	}
	f.Kind = kind
}

func (m *Machine) saysOutvoted(p *peers.Peer) bool {
	said := p.Report.GetFinding()
	return m.witnesses[p.Number] != nil && (said == wire.Report_FINDING_OUTVOTED || said == wire.Report_FINDING_SPLIT)
}

// rivals returns the f+1 or more members that have signed the offered snapshot, if this
// member is sure not to have had that state. Otherwise it returns nil.
//
// The snapshot's size chooses the roster, and so has to fit the own log. Or else members
// that have been removed since, and need not be correct any more, could sign a recent
// instance with a size from their own time.
func (m *Machine) rivals(o *offer, v View) (signers []int) {
	if o.instance <= m.agreed || slices.Contains(m.own, o.snapshot) || !m.own.fits(o.snapshot, v.Size) {
		return nil
	}
	r, statement := v.Rosters.SignersOf(o.size+1), roster.SnapshotStatement(m.cfg.Cluster, o.sum)
	for _, member := range slices.Sorted(maps.Keys(o.signatures)) {
		if r.Signed(member, statement, o.signatures[member], m.cfg.Verify) {
			signers = append(signers, member)
		}
	}
	if len(signers) < r.Vouchers() {
		return nil
	}
	return signers
}

// ask leaves out a peer whose offer still waits. A member that trails the others would
// otherwise always hold one that is too new to compare.
func (m *Machine) ask(now time.Time, dissenters []int, e *Effects) {
	for _, peer := range dissenters {
		if w := m.witnesses[peer]; w.offer == nil {
			w.asked, e.Ask = true, append(e.Ask, peer)
		}
	}
	m.askAgain = now.Add(askTimeouts * m.cfg.Timeout)
	e.Wake(m.askAgain)
}

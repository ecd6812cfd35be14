// Package vouching collects f+1 signatures for a member's snapshots, and works out
// what the member may then prune.
//
// A member prunes only below a snapshot that f+1 have signed, and keeps their
// signatures. So it can always convince a member that it has left behind, even if the
// other signers have fallen silent.
//
// That takes the handover to the signers' roster too. Liars can keep their signatures
// from a handover, which then needs that of the member left behind. So until there is
// one, the snapshots of the new roster count as not vouched for, and the frames that
// lead up to the change stay.
package vouching

import (
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/wire"
	"github.com/pawl-bft/pawl/internal/member/peers"
	"github.com/pawl-bft/pawl/internal/member/store"
)

const (
	// Pending is how many snapshots collect signatures at a time.
	Pending = 3
	// held is for how many snapshots a member that lags, or says so, can hold
	// pruning back.
	held = 16
)

// Config describes the member.
type Config struct {
	Member int
	Key    roster.Key
	Sign   func(statement []byte) []byte
	Verify roster.Verify
	// Retain is how many of the latest messages to keep at least, or 0 for all.
	Retain uint64
}

// Vouchers is f+1 signatures for a snapshot. Store them, and then call Stored.
type Vouchers struct {
	Instance uint64
	Encoded  []byte
}

// Machine is one member's snapshots. It is deterministic, and not safe for concurrent use.
type Machine struct {
	cfg     Config
	pending []*snapshot
	// vouched lists the latest snapshots whose vouchers are stored, oldest first.
	vouched []uint64
	// changed is set when there may be something new to prune.
	changed bool
	// handedOver is the version of the latest roster that has its handover.
	handedOver uint64
	// abstains is set while the member's state is known to be wrong.
	abstains bool
}

type snapshot struct {
	instance   uint64
	statement  []byte
	signers    *roster.Roster
	signatures roster.Signatures
}

// New returns a machine that knows of no snapshot.
func New(cfg Config) *Machine { return &Machine{cfg: cfg} }

// Abstain says whether the member's state is known to be wrong. It then signs no snapshot,
// lest others with the same fault make up f+1 with it. It prunes no entries either: the
// snapshot that mends it must be of an instance from which it can replay.
func (m *Machine) Abstain(abstains bool) { m.abstains = abstains }

// Add signs a snapshot that is durable. signers is the roster inside it.
func (m *Machine) Add(manifest store.Manifest, signers *roster.Roster, linked peers.List) (complete []Vouchers) {
	s := &snapshot{
		instance: manifest.Instance, statement: roster.SnapshotStatement(signers.Cluster, manifest.Sum()),
		signers: signers, signatures: roster.Signatures{},
	}
	m.pending, m.changed = appendBounded(m.pending, s, Pending), true
	if !m.abstains && signers.Seats(m.cfg.Member, m.cfg.Key) {
		complete = m.add(s, m.cfg.Member, m.cfg.Sign(s.statement))
	}
	for _, p := range linked {
		complete = append(complete, m.Heard(p)...)
	}
	return complete
}

// Heard takes the signatures in a peer's report.
func (m *Machine) Heard(p *peers.Peer) (complete []Vouchers) {
	for _, signed := range p.Report.GetSnapshots() {
		for _, s := range m.pending {
			wanted := s.instance == signed.GetSubject() && s.signatures[p.Number] == nil && len(s.signatures) < s.signers.Vouchers()
			if wanted && s.signers.Signed(p.Number, s.statement, signed.GetSignature(), m.cfg.Verify) {
				complete = append(complete, m.add(s, p.Number, signed.GetSignature())...)
			}
		}
	}
	return complete
}

func (m *Machine) add(s *snapshot, member int, signature []byte) []Vouchers {
	s.signatures[member] = signature
	return m.vouchers(s)
}

// HandedOver reports the latest roster that has its handover.
func (m *Machine) HandedOver(version uint64) (complete []Vouchers) {
	before := m.handedOver
	m.handedOver = version
	for _, s := range m.pending {
		if s.signers.Version > before {
			complete = append(complete, m.vouchers(s)...)
		}
	}
	return complete
}

// vouchers returns those of a snapshot, if they are news and would convince a peer.
func (m *Machine) vouchers(s *snapshot) []Vouchers {
	if len(s.signatures) < s.signers.Vouchers() || s.signers.Version > m.handedOver || s.instance <= m.Newest() {
		return nil
	}
	var w codec.Writer
	s.signatures.Encode(&w)
	return []Vouchers{{Instance: s.instance, Encoded: w}}
}

// Stored reports that a snapshot's vouchers are on disk.
func (m *Machine) Stored(instance uint64) {
	if instance > m.Newest() {
		m.vouched, m.changed = appendBounded(m.vouched, instance, held), true
	}
}

// Newest returns the newest snapshot whose vouchers are stored, or 0.
func (m *Machine) Newest() uint64 {
	if len(m.vouched) == 0 {
		return 0
	}
	return m.vouched[len(m.vouched)-1]
}

// Own returns the own signatures, for a report.
func (m *Machine) Own() (own []*wire.Signature) {
	for _, s := range m.pending {
		if signature := s.signatures[m.cfg.Member]; signature != nil && !m.abstains {
			own = append(own, &wire.Signature{Subject: s.instance, Signature: signature})
		}
	}
	return own
}

// Pruning says what may go.
type Pruning struct {
	// Entries below KeepFrom may go, if the snapshot of instance UpTo covers them. If
	// either is 0, all stay.
	KeepFrom, UpTo uint64
	// The bodies of snapshots before this instance may go.
	Bodies uint64
}

// Due reports whether Prune has something new to say.
func (m *Machine) Due() bool { return m.changed && len(m.pending) > 0 }

// Prune works out what nobody needs any more, for a log of that size. whole says that
// the member still has every frame.
func (m *Machine) Prune(size uint64, whole bool, linked peers.List) Pruning {
	m.changed = false
	p := Pruning{UpTo: m.Newest(), Bodies: m.Newest()}
	if m.cfg.Retain > 0 && size > m.cfg.Retain && !m.abstains {
		p.KeepFrom = size - m.cfg.Retain
	}
	// Wait for a peer that lags, unless it is behind even the oldest snapshot held.
	for _, peer := range linked {
		fetching := peer.Report.GetFetching()
		needs := max(peer.Report.GetDecided(), fetching)
		if len(m.vouched) == 0 || needs < m.vouched[0] {
			continue
		}
		p.UpTo = min(p.UpTo, needs)
		// A peer that mends its state fetches a snapshot that it has passed.
		if fetching >= m.vouched[0] {
			p.Bodies = min(p.Bodies, fetching)
		}
	}
	if p.KeepFrom == 0 && whole && p.Bodies == m.Newest() {
		// Nobody needs a snapshot from a member that has every frame.
		p.Bodies = max(p.Bodies, m.pending[0].instance)
	}
	return p
}

// appendBounded drops the oldest items, so that at most that many remain.
func appendBounded[T any](list []T, item T, most int) []T {
	return append(slices.Delete(list, 0, max(0, len(list)+1-most)), item)
}

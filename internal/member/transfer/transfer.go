// Package transfer fetches a snapshot when peers have pruned the frames that this
// member lacks, or when its own state is to be mended. f+1 signatures vouch for a
// manifest, and the manifest for each chunk, so chunks may come from anyone.
//
//	Idle -> Asking -> Fetching -> Complete
//	          ^          |
//	          \-(stall)--/
//
// A good signature does not show that anybody will serve the snapshot. A liar can
// keep its own signature from the others, offer a snapshot that only it can vouch
// for, and fall silent. So no peer and no snapshot is given up for good, and after a
// stall the choice is made afresh, with that offer's sender at the back of the line.
package transfer

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/member/peers"
	"github.com/pawl-bft/pawl/internal/member/step"
	"github.com/pawl-bft/pawl/internal/member/store"
)

// State is what the machine is doing.
type State int

const (
	// Idle asks for nothing.
	Idle State = iota
	// Asking has asked all peers for their newest snapshot, and collects the offers.
	Asking
	// Fetching asks the peers for the chunks of the chosen snapshot.
	Fetching
	// Complete has every chunk. The snapshot is to be installed.
	Complete
)

func (s State) String() string { return [...]string{"idle", "asking", "fetching", "complete"}[s] }

// askTimeouts is how many timeouts lie between two questions for offers, and so how
// long a peer has to answer.
const askTimeouts = 2

// Config describes the member.
type Config struct {
	Timeout time.Duration
	// KeepsAll is set if the member is to keep every message.
	KeepsAll bool
	// Damaged is the instance of the own snapshot, if that is damaged and there is no
	// other to recover from. Otherwise it is 0.
	Damaged uint64
}

// View is what the machine needs to know of the member at one step.
type View struct {
	// Decided is the last decided instance, which was decided at Advanced.
	Decided  uint64
	Advanced time.Time
	// Members counts the latest roster, and Vouchers is its f+1.
	Members, Vouchers int
	Peers             peers.List
	// Mending is set while the member's state is to be replaced. A snapshot that it has
	// passed will then do, if that is after the instance Base, at which its log starts.
	Mending bool
	Base    uint64
}

// Outrun counts the peers that claim to have pruned what the member lacks.
func (v View) Outrun() int {
	return v.Peers.Count(func(p *peers.Peer) bool { return p.Report.GetPruned() > v.Decided })
}

// Offer is a snapshot whose vouchers have been checked.
type Offer struct {
	Manifest store.Manifest
	Vouchers []byte
}

// Effects is what one step wants done.
type Effects struct {
	step.Out
	// Ask asks every peer for an offer.
	Ask bool
	// Begin is a snapshot to make room for, in place of any other. Answer with Begun.
	Begin *Offer
	// Pulls asks for chunks of the snapshot that Chosen returns.
	Pulls []Pull
}

// Machine is one member's state transfer. It is deterministic, and not safe for
// concurrent use.
type Machine struct {
	cfg   Config
	state State
	// outrun is since when some peer has claimed to have pruned past this member.
	outrun time.Time
	// askAgain is the earliest time for the next question.
	askAgain time.Time
	// answered holds the peers that have answered since the latest question.
	answered map[int]bool
	// offers holds the answers since the last choice, by peer. One that came too late
	// for a choice counts in the next, or a quick liar would always beat a slow peer.
	offers map[int]*Offer
	// stalls counts, by peer, the snapshots from it that could not be fetched.
	stalls map[int]int

	// chosen is nil until a snapshot has been chosen. It outlives a stall, so that
	// the chunks on disk can be kept.
	chosen *download
}

// New returns the machine of a member that has just started.
func New(cfg Config) *Machine {
	return &Machine{cfg: cfg, answered: map[int]bool{}, offers: map[int]*Offer{}, stalls: map[int]int{}}
}

// State returns the state.
func (m *Machine) State() State { return m.state }

// Stranded reports that the member has no state to go on from, until it has
// installed a snapshot.
func (m *Machine) Stranded() bool { return m.cfg.Damaged != 0 }

// Chosen returns the snapshot that is being fetched, or nil.
func (m *Machine) Chosen() *Offer {
	if m.chosen == nil {
		return nil
	}
	return m.chosen.Offer
}

// Step asks for what is due. Call it after each run of events.
func (m *Machine) Step(now time.Time, v View) (e Effects) {
	if m.chosen != nil && !m.Stranded() && !v.Mending && m.chosen.Manifest.Instance <= v.Decided {
		// The frames have come after all.
		m.state, m.chosen = Idle, nil
	}
	if m.state == Complete {
		return e
	}
	behind := m.needed(now, v, &e)
	if !behind && !v.Mending {
		if m.state == Asking {
			m.state = Idle
		}
		return e
	}
	if m.state == Asking && (m.allAnswered(v.Peers) || e.Due(now, m.askAgain)) {
		m.choose(now, v, behind, &e)
		clear(m.offers)
	}
	if m.state == Fetching && e.Begin == nil && !m.chosen.request(now, m.cfg.Timeout, v.Peers, &e) {
		m.state = Idle
	}
	if m.state == Idle && e.Due(now, m.askAgain) {
		clear(m.answered)
		m.state, m.askAgain, e.Ask = Asking, now.Add(askTimeouts*m.cfg.Timeout), true
		e.Wake(m.askAgain)
	}
	return e
}

// needed is slow to say yes, because a snapshot leaves a gap in this member's copy of
// the log, and a liar can claim to have pruned. A member that keeps every message
// takes the word of f+1 only.
func (m *Machine) needed(now time.Time, v View, e *Effects) bool {
	if m.Stranded() {
		return true
	}
	claims := v.Outrun()
	if claims == 0 || (m.cfg.KeepsAll && claims < v.Vouchers) {
		m.outrun = time.Time{}
		return false
	}
	if m.outrun.IsZero() {
		m.outrun = now
	}
	if claims == v.Members-1 {
		return true
	}
	stuck := step.StuckTimeouts * m.cfg.Timeout
	return e.Due(now, m.outrun.Add(stuck)) && e.Due(now, v.Advanced.Add(stuck))
}

// WantsOffer reports whether a peer's offer is worth checking.
func (m *Machine) WantsOffer(peer int) bool { return !m.askAgain.IsZero() && !m.answered[peer] }

// Offered takes a peer's answer, which is nil if it was no good.
func (m *Machine) Offered(peer int, offer *Offer) {
	if m.WantsOffer(peer) {
		m.answered[peer], m.offers[peer] = true, offer
	}
}

// allAnswered looks at each peer, as the offers may include that of a liar which has
// dropped its link to make the count come out early.
func (m *Machine) allAnswered(linked peers.List) bool {
	return len(linked) > 0 && !slices.ContainsFunc(linked, func(p *peers.Peer) bool { return m.WantsOffer(p.Number) })
}

// useful reports whether an offer is worth fetching. A member that mends its state, and
// is not behind, takes no snapshot from beyond its log: that would leave a gap in it.
func (m *Machine) useful(o *Offer, v View, behind bool) bool {
	if behind {
		return o.Manifest.Instance > v.Decided && o.Manifest.Instance >= m.cfg.Damaged
	}
	return v.Base < o.Manifest.Instance && o.Manifest.Instance <= v.Decided
}

// choose ends the state Asking.
func (m *Machine) choose(now time.Time, v View, behind bool, e *Effects) {
	senders := slices.DeleteFunc(slices.Sorted(maps.Keys(m.offers)), func(peer int) bool {
		o := m.offers[peer]
		return o == nil || !m.useful(o, v, behind)
	})
	m.state = Idle
	if d := m.chosen; d != nil {
		// A download that was getting somewhere is worth more than a newer snapshot.
		// Every such round brings a chunk, so a liar cannot keep it up for ever.
		stillOffered := slices.ContainsFunc(senders, func(peer int) bool { return d.is(m.offers[peer]) })
		if !d.progressed || !stillOffered {
			m.stalls[d.sender]++
		}
		if len(senders) == 0 || (d.progressed && stillOffered) {
			m.fetch(now, d.sender)
			return
		}
	}
	if len(senders) == 0 {
		return
	}
	sender := slices.MinFunc(senders, func(a, b int) int {
		return cmp.Or(cmp.Compare(m.stalls[a], m.stalls[b]), cmp.Compare(m.offers[b].Manifest.Instance, m.offers[a].Manifest.Instance))
	})
	offer := m.offers[sender]
	if m.chosen == nil || !m.chosen.is(offer) {
		m.chosen, e.Begin = &download{Offer: offer}, offer
		why := "the others have pruned what this member lacks"
		if !behind {
			why = "the others' state is to replace this member's"
		}
		e.Note(step.Warning, "%s: fetching their snapshot at index %d, of %d bytes", why, offer.Manifest.Size, offer.Manifest.Length)
		e.Wake(now)
	}
	m.fetch(now, sender)
}

func (m *Machine) fetch(now time.Time, sender int) {
	m.state = Fetching
	m.chosen.resume(now, sender)
}

// Begun reports the end of Effects.Begin, with the chunks that are not on disk yet.
func (m *Machine) Begun(missing []int) {
	m.chosen.missing = missing
	m.checkComplete()
}

// WantsChunk reports whether that chunk was asked of that peer.
func (m *Machine) WantsChunk(peer int, instance uint64, index int) bool {
	return m.state == Fetching && m.chosen.Manifest.Instance == instance && m.chosen.find(peer, index) >= 0
}

// ChunkStored reports that a wanted chunk was good, and is on disk.
func (m *Machine) ChunkStored(now time.Time, peer, index int) {
	m.chosen.stored(now, peer, index)
	m.checkComplete()
}

// ChunkRefused reports that the peer lacks a wanted chunk, or has sent a false one.
func (m *Machine) ChunkRefused(now time.Time, peer int) {
	m.chosen.rest(peer, now.Add(step.StuckTimeouts*m.cfg.Timeout))
}

// Lost reports the end of the link to a peer, and so of all that it was asked for.
// That is not held against it.
func (m *Machine) Lost(peer int) {
	if m.chosen != nil {
		m.chosen.cancel(peer)
	}
}

func (m *Machine) checkComplete() {
	if len(m.chosen.missing)+len(m.chosen.requests) == 0 {
		m.state = Complete
	}
}

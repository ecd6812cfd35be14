// Package cosign collects f+1 signatures over the log's size and root. Every instance
// that grows the log gives the same checkpoint on all correct members.
package cosign

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/format/wire"
)

const (
	// openCheckpoints is how far apart two members may be and still cosign.
	openCheckpoints = 64
	// signedAtOnce spares a member that catches up from signing every instance.
	signedAtOnce = 4
)

// ErrDiffers reports a log that is not the one that f+1 members have signed.
var ErrDiffers = errors.New("differ from those")

// Config describes the member.
type Config struct {
	Cluster [32]byte
	Member  int
	Key     roster.Key
	Sign    func(statement []byte) []byte
	Verify  roster.Verify
}

// Effects is what one input wants done.
type Effects struct {
	// Send holds own signatures, for every peer.
	Send []*wire.Signature
	// Keep holds the notes of newly cosigned checkpoints, for the store.
	Keep [][]byte
	// Err stops the member.
	Err error
}

// Machine is one member's checkpoints. It is deterministic, and not safe for
// concurrent use.
type Machine struct {
	cfg Config
	// open holds the own latest checkpoints, oldest first.
	open     []*checkpoint
	cosigned ledger.Cosigned
	// proven is the largest size known to be cosigned, within the own log or beyond.
	proven uint64
	// latest is the own newest signature.
	latest *wire.Signature
	// heard holds each linked peer's latest signatures, unchecked and oldest first.
	heard map[int][]*wire.Signature
}

type checkpoint struct {
	ledger.Checkpoint
	instance   uint64
	signers    *roster.Roster
	signatures map[int][]byte
	// backed is set if the member may sign it before the next sync.
	backed bool
	// done is set once the member has signed it, or passed it over. counted is set
	// once the signatures that came before that have been looked at.
	done, counted bool
}

// New returns a machine that has no checkpoint.
func New(cfg Config) *Machine { return &Machine{cfg: cfg, heard: map[int][]*wire.Signature{}} }

// Cosigned returns the newest cosigned checkpoint of the own log.
func (m *Machine) Cosigned() ledger.Cosigned { return m.cosigned }

// Proven returns the largest size that f+1 members are known to have signed.
func (m *Machine) Proven() uint64 { return m.proven }

// Latest returns the own newest signature, or nil.
func (m *Machine) Latest() *wire.Signature { return m.latest }

// Add takes the checkpoint after an instance. backed says that the own vote for that
// instance stands in for a sync.
func (m *Machine) Add(instance uint64, c ledger.Checkpoint, signers *roster.Roster, backed bool) {
	m.open = appendBounded(m.open, &checkpoint{Checkpoint: c, instance: instance, signers: signers, signatures: map[int][]byte{}, backed: backed})
}

// Step signs what is backed, or decided by an instance up to durable. A signature
// promises the client that the entries are on this disk, and that no crash can change
// their order.
//
// The newest is signed even if f+1 others have signed it, as a liar may have shown its
// signature to nobody else. That is not urgent, so it waits while the member is
// drafting, which may bring a newer one.
func (m *Machine) Step(durable uint64, drafting bool) (e Effects) {
	var ready []*checkpoint
	for _, c := range m.open {
		waits := c.Size <= m.cosigned.Size && drafting
		if !c.done && (c.backed || (c.instance <= durable && !waits)) {
			c.done, c.counted = true, false
			ready = append(ready, c)
		}
	}
	for _, c := range ready[max(0, len(ready)-signedAtOnce):] {
		newest := c == ready[len(ready)-1] && c.Size > m.latest.GetSubject()
		if (c.Size > m.cosigned.Size || newest) && c.signers.Seats(m.cfg.Member, m.cfg.Key) {
			m.latest = &wire.Signature{Subject: c.Size, Signature: m.cfg.Sign(c.Text(m.cfg.Cluster))}
			c.signatures[m.cfg.Member] = m.latest.GetSignature()
			e.Send = append(e.Send, m.latest)
		}
	}
	// The newest goes first, since cosigning it spares checking the older ones.
	for _, c := range slices.Backward(m.open) {
		if !c.counted {
			c.counted = true
			m.count(c, &e)
		}
	}
	return e
}

// Signed takes a peer's signature, which may be nil.
func (m *Machine) Signed(peer int, s *wire.Signature) (e Effects) {
	if s.GetSubject() <= m.cosigned.Size || len(s.GetSignature()) != ed25519.SignatureSize {
		return e
	}
	m.heard[peer] = appendBounded(m.heard[peer], s)
	if i := slices.IndexFunc(m.open, func(c *checkpoint) bool { return c.Size == s.GetSubject() }); i >= 0 {
		m.count(m.open[i], &e)
	}
	return e
}

// Lost reports the end of the link to a peer.
func (m *Machine) Lost(peer int) { delete(m.heard, peer) }

// count checks no more of the peers' signatures than the checkpoint still needs.
func (m *Machine) count(c *checkpoint, e *Effects) {
	if c.Size <= m.cosigned.Size {
		return
	}
	committee := c.signers.Committee(m.cfg.Verify)
	about := func(s *wire.Signature) bool { return s.GetSubject() == c.Size }
	for _, member := range c.signers.Members {
		peer := member.Number
		for _, s := range m.heard[peer] {
			wanted := about(s) && c.signatures[peer] == nil && len(c.signatures) < committee.Threshold()
			if wanted && committee.Check(peer, c.Checkpoint, s.GetSignature()) {
				c.signatures[peer] = s.GetSignature()
			}
		}
		if heard, ok := m.heard[peer]; ok {
			m.heard[peer] = slices.DeleteFunc(heard, about)
		}
	}
	if len(c.signatures) < committee.Threshold() {
		return
	}
	cosigned, err := committee.Assemble(c.Checkpoint, c.signatures)
	if err != nil {
		e.Err = err
		return
	}
	m.keep(cosigned, e)
}

// Adopt takes a note that was cosigned elsewhere, or before the member started.
// signersOf returns the roster that signs a size.
func (m *Machine) Adopt(note []byte, tree *ledger.Tree, signersOf func(size uint64) *roster.Roster) (e Effects) {
	claim, err := ledger.Peek(m.cfg.Cluster, note)
	ahead := claim.Size > tree.Size()
	if err != nil || claim.Size <= m.cosigned.Size || (ahead && m.proven > tree.Size()) {
		return e
	}
	cosigned, err := signersOf(claim.Size).Committee(m.cfg.Verify).Open(note)
	if err != nil {
		return e
	}
	if ahead {
		m.proven = claim.Size
		return e
	}
	root, err := tree.RootAt(claim.Size)
	if err != nil {
		return e
	}
	if root != claim.Root {
		e.Err = fmt.Errorf("this member's first %d entries %w that members %v have signed. More than f members or a wormhole "+
			"are faulty, or a restart went ahead without this member: keep its data folder as evidence, and start it with an empty one",
			claim.Size, ErrDiffers, cosigned.Signers)
		return e
	}
	m.keep(cosigned, &e)
	return e
}

func (m *Machine) keep(c ledger.Cosigned, e *Effects) {
	m.cosigned, m.proven = c, max(m.proven, c.Size)
	e.Keep = append(e.Keep, c.Note)
}

// appendBounded drops the oldest item if the list is full.
func appendBounded[T any](list []T, item T) []T {
	return append(slices.Delete(list, 0, max(0, len(list)+1-openCheckpoints)), item)
}

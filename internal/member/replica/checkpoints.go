package replica

import (
	"crypto/ed25519"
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

// checkpoints collects f+1 signatures over the log's size and root. Every
// instance that grows the log gives the same checkpoint on all correct members.
type checkpoints struct {
	// open holds the own checkpoints above cosigned, oldest first.
	open     []*checkpoint
	cosigned ledger.Cosigned
	// unpublished is set until cosigned has been in Effects.
	unpublished bool
	// latest is the own newest signature.
	latest *wire.Signature
}

type checkpoint struct {
	ledger.Checkpoint
	instance   uint64
	signers    *roster.Roster
	signatures map[int][]byte
	// backed is set if the member may sign it before the next sync.
	backed bool
	// seen is set once peers' earlier signatures have been looked at, and settled
	// once the member has signed it, or passed it over.
	seen, settled bool
}

func (cs *checkpoints) add(instance uint64, c ledger.Checkpoint, signers *roster.Roster, backed bool) {
	cs.open = slices.Delete(cs.open, 0, max(0, len(cs.open)+1-openCheckpoints))
	cs.open = append(cs.open, &checkpoint{Checkpoint: c, instance: instance, signers: signers, signatures: map[int][]byte{}, backed: backed})
}

// stepCheckpoints signs what has become durable or is backed. A signature is a
// promise to the client that the entries are on this disk, and that no crash can
// change their order.
//
// The newest is signed even if f+1 others have, as a liar may have shown its
// signature to nobody else. That can wait for a draft, which may bring a newer one.
func (r *Replica) stepCheckpoints() {
	cs := &r.checkpoints
	var ready []*checkpoint
	for _, c := range cs.open {
		waits := c.Size <= cs.cosigned.Size && r.signer.draft != nil
		if !c.settled && (c.backed || (c.instance <= r.disk.durable && !waits)) {
			c.seen, c.settled, ready = false, true, append(ready, c)
		}
	}
	for _, c := range ready[max(0, len(ready)-signedAtOnce):] {
		newest := c == ready[len(ready)-1] && c.Size > cs.latest.GetSubject()
		if (c.Size > cs.cosigned.Size || newest) && c.signers.Seats(r.cfg.Member, r.cfg.Key) {
			cs.latest = &wire.Signature{Subject: c.Size, Signature: r.cfg.Sign(c.Text(r.cluster))}
			c.signatures[r.cfg.Member] = cs.latest.GetSignature()
			r.broadcast(seal(&wire.MemberMessage{Kind: &wire.MemberMessage_Checkpoint{Checkpoint: cs.latest}}, nil))
		}
	}
	for _, c := range slices.Backward(cs.open) {
		if !c.seen {
			c.seen = true
			r.cosign(c)
		}
	}
	// A client can check it only with the handover to its signers.
	if cs.unpublished && r.seating.signersOf(cs.cosigned.Size).Version <= r.records.chain.Latest().Version {
		cs.unpublished, r.out.Cosigned = false, new(cs.cosigned)
	}
}

func (r *Replica) checkpointSigned(p *peer, e *wire.Signature) {
	if e.GetSubject() <= r.checkpoints.cosigned.Size || len(e.GetSignature()) != ed25519.SignatureSize {
		return
	}
	p.signatures = append(slices.Delete(p.signatures, 0, max(0, len(p.signatures)+1-openCheckpoints)), e)
	if i := slices.IndexFunc(r.checkpoints.open, func(c *checkpoint) bool { return c.Size == e.GetSubject() }); i >= 0 {
		r.cosign(r.checkpoints.open[i])
	}
}

// cosign checks no more signatures than the checkpoint still needs.
func (r *Replica) cosign(c *checkpoint) {
	if c.Size <= r.checkpoints.cosigned.Size {
		return
	}
	committee := c.signers.Committee(r.cfg.Verify)
	for _, p := range r.peers {
		p.signatures = slices.DeleteFunc(p.signatures, func(e *wire.Signature) bool {
			wanted := e.GetSubject() == c.Size && c.signatures[p.number] == nil && len(c.signatures) < committee.Threshold()
			if wanted && committee.Check(p.number, c.Checkpoint, e.GetSignature()) {
				c.signatures[p.number] = e.GetSignature()
			}
			return e.GetSubject() == c.Size
		})
	}
	if len(c.signatures) >= committee.Threshold() {
		cosigned, err := committee.Assemble(c.Checkpoint, c.signatures)
		if r.fail(err); err == nil {
			r.keepCheckpoint(cosigned)
		}
	}
}

// adopt takes a checkpoint that was cosigned elsewhere, or before a restart.
func (r *Replica) adopt(note []byte) {
	claim, err := ledger.Peek(r.cluster, note)
	if err != nil || claim.Size <= r.checkpoints.cosigned.Size || claim.Size > r.tree().Size() {
		return
	}
	cosigned, err := r.seating.signersOf(claim.Size).Committee(r.cfg.Verify).Open(note)
	if err != nil {
		return
	}
	root, err := r.tree().RootAt(claim.Size)
	if err != nil {
		return
	}
	if root != claim.Root {
		r.fail(fmt.Errorf("this member's first %d entries differ from those that members %v have signed. More than f members or a wormhole "+
			"are faulty, or a restart went ahead without this member: keep its data folder as evidence, and start it with an empty one",
			claim.Size, cosigned.Signers))
		return
	}
	r.keepCheckpoint(cosigned)
}

func (r *Replica) keepCheckpoint(c ledger.Cosigned) {
	r.checkpoints.cosigned, r.checkpoints.unpublished = c, true
	r.fail(r.store.AppendCheckpoint(c.Note))
}

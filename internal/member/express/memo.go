package express

import (
	"fmt"

	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/express/chain"
)

const memoVersion = 1

// memo is what a member stores beside the blocks. Each replaces the last.
//
// It does not say whether the member has closed, because a member that starts closes the
// run in any case.
type memo struct {
	// nonce is that of the last ready that this folder made, or 0 if the folder has since
	// been found to lack something.
	nonce uint64
	// proof is the highest in run, and would be delivered as that instance.
	run      chain.Name
	proof    chain.Proof
	instance uint64
	// final is the last block of run that all members are known to have locked.
	final uint64

	changed bool
}

func (m *memo) load(stored []byte) error {
	if stored == nil {
		return nil
	}
	r := codec.NewReader(stored)
	r.Version(memoVersion)
	*m = memo{nonce: r.Uint(), run: chain.DecodeName(r), proof: chain.DecodeProof(r), instance: r.Uint(), final: r.Uint()}
	if err := r.Close(); err != nil {
		return fmt.Errorf("the memo of express ordering: %w", err)
	}
	return nil
}

// Memo returns what is to be stored, or nil if that has not changed since the last call.
// Store it before any draft that is written later, and before SyncBegun.
func (m *Machine) Memo() []byte {
	memo := &m.memo
	if !memo.changed {
		return nil
	}
	memo.changed = false
	var w codec.Writer
	w.Uint(memoVersion)
	w.Uint(memo.nonce)
	memo.run.Encode(&w)
	memo.proof.Encode(&w)
	w.Uint(memo.instance)
	w.Uint(memo.final)
	return w
}

// Owed returns the instance of the highest proof. After a start, the member may have
// acknowledged that block and forgotten the others' locks. The instance that ends the run
// has a higher number, even if it drops the block.
func (m *Machine) Owed() uint64 { return m.memo.instance }

// Disown reports that the data folder may lack something that it once held: it is
// damaged, or the wormhole has certified a frame that it did not draft. It may then lack
// a proof too, and a closing from it could undo a delivered block. So it abstains in the
// run that its last ready is for.
func (m *Machine) Disown() {
	m.memo.changed = m.memo.changed || m.memo.nonce != 0
	m.memo.nonce = 0
	if m.run != nil {
		m.run.close(OldFolder)
	}
}

// ownFolder reports whether this folder made the ready for the run.
func (m *Machine) ownFolder() bool {
	return m.memo.nonce != 0 && m.memo.nonce == m.history.readies[m.cfg.Member]
}

// proof returns the highest that the member has in the run, or the zero value.
func (m *Machine) proof() chain.Proof {
	if m.memo.run != m.run.name {
		return chain.Proof{}
	}
	return m.memo.proof
}

// final returns the last block of the run that all are known to have locked, or 0.
func (m *Machine) final() uint64 {
	if m.memo.run != m.run.name {
		return 0
	}
	return m.memo.final
}

// keep makes a valid proof the highest.
func (m *Machine) keep(p chain.Proof) {
	m.memo = memo{nonce: m.memo.nonce, run: m.run.name, proof: p, instance: m.run.instanceOf(p.Number), final: m.final(), changed: true}
	m.run.written.proof = p.Number
}

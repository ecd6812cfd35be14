package tpm

import (
	"context"
	"encoding/binary"
	"errors"

	"github.com/pawl-bft/pawl/wormhole"
)

// Standing returns the TPM's signed word that it holds the key and the indices,
// and what they contain, bound to a digest of the caller's. It spends nothing.
func (w *Wormhole) Standing(ctx context.Context, binding wormhole.Digest) (standing []byte, err error) {
	err = w.audited(ctx, "attest the wormhole", func() error {
		counter, err := w.readCounter(ctx, w.counterRead().opening(w.session))
		if err == nil && w.identity.Journal() {
			err = w.readJournal(ctx, w.journalRead().in(w.session))
		}
		if err != nil {
			return err
		}
		proof, err := w.attest(ctx, binding[:])
		standing = append(binary.BigEndian.AppendUint64(nil, counter), proof...)
		return err
	})
	if err != nil {
		return nil, err
	}
	return standing, nil
}

// CheckStanding checks that the key attested, as a primary key of the owner
// hierarchy, that both indices are as the identity says and stood at the origin.
// That proves something only once Challenge has shown the key to be in a TPM.
func (id *Identity) CheckStanding(binding wormhole.Digest, standing []byte) error {
	if len(standing) == counterSize+proofSize {
		var r record
		if id.Journal() {
			r.readCounter(id.counter, binary.BigEndian.Uint64(standing))
			r.readJournal(id.journal, id.origin.Journal)
		} else {
			r.readCounter(id.counter, id.origin.ID)
		}
		if id.signed(r, binding[:], standing[counterSize:]) {
			return nil
		}
	}
	return errors.New("the TPM does not attest an unused wormhole with its key in the owner hierarchy, made for this member; have its host provision a new one")
}

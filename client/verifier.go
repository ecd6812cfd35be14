package client

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
)

// The reasons why a Verifier refuses.
var (
	// ErrMalformed reports text that is not in the format.
	ErrMalformed = ledger.ErrMalformed
	// ErrOtherCluster reports a checkpoint that names another cluster.
	ErrOtherCluster = ledger.ErrOtherCluster
	// ErrBadSignature reports a changed signature, size or root.
	ErrBadSignature = ledger.ErrSignature
	// ErrRepeatedSigner reports a member whose signature appears twice.
	ErrRepeatedSigner = ledger.ErrRepeatedSigner
	// ErrTooFewSigners reports a checkpoint with f signers or fewer.
	ErrTooFewSigners = ledger.ErrTooFewSigners
	// ErrBadProof reports a proof that does not lead to the signed root.
	ErrBadProof = ledger.ErrProof
	// ErrBadHandover reports a change of members that the earlier ones did not sign.
	ErrBadHandover = errors.New("a change of members is not proved")
	// ErrWrongIndex accompanies ErrBadProof when the proof holds for the entry at
	// another index than the receipt states.
	ErrWrongIndex = errors.New("the index was changed")
)

// Verifier checks receipts, checkpoints and consistency proofs from the cluster
// file alone. It takes them with any line ends, in UTF-8 or UTF-16.
type Verifier struct{ view view }

// NewVerifier reads a cluster file.
func NewVerifier(clusterFile string) (*Verifier, error) {
	c, err := cluster.Load(clusterFile)
	if err != nil {
		return nil, err
	}
	return &Verifier{newView(c)}, nil
}

// Receipt returns the entry that a receipt proves, and the checkpoint that it is
// proved under.
func (v *Verifier) Receipt(saved []byte) (Entry, Checkpoint, error) {
	view, text, err := v.view.detach(saved)
	if err != nil {
		return Entry{}, Checkpoint{}, err
	}
	r, err := parseReceipt(text)
	if err != nil {
		return Entry{}, Checkpoint{}, err
	}
	checkpoint, err := view.open(r.note)
	if err != nil {
		return Entry{}, Checkpoint{}, err
	}
	leaf := ledger.Hash(tlog.RecordHash(r.record))
	if err := checkpoint.VerifyInclusion(r.index, leaf, r.proof); err != nil {
		if index, ok := checkpoint.Locate(leaf, r.proof, r.index); ok {
			return Entry{}, Checkpoint{}, fmt.Errorf("%w: %w: it proves the message at %d, not at %d", ErrWrongIndex, ErrBadProof, index, r.index)
		}
		return Entry{}, Checkpoint{}, fmt.Errorf("the message, its index or its proof was changed: %w", err)
	}
	entry, err := parseRecord(r.record)
	if err != nil {
		return Entry{}, Checkpoint{}, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	entry.Index = r.index
	return entry, view.export(checkpoint), nil
}

// Checkpoint checks the signatures of a checkpoint, or of the one that ends a
// receipt or a consistency proof.
func (v *Verifier) Checkpoint(saved []byte) (Checkpoint, error) {
	view, text, err := v.view.detach(saved)
	if err != nil {
		return Checkpoint{}, err
	}
	if header, _, _ := strings.Cut(text, "\n"); header == receiptHeader || header == consistencyHeader {
		_, text, _ = strings.Cut(text, "\n\n")
	}
	checkpoint, err := view.open([]byte(text))
	if err != nil {
		return Checkpoint{}, err
	}
	return view.export(checkpoint), nil
}

// Consistency returns the later checkpoint that a proof holds, if its log begins
// with all the entries of older's.
func (v *Verifier) Consistency(older Checkpoint, saved []byte) (Checkpoint, error) {
	view, text, err := v.view.detach(saved)
	if err != nil {
		return Checkpoint{}, err
	}
	c, err := parseConsistency(text)
	if err != nil {
		return Checkpoint{}, err
	}
	newer, err := view.open(c.note)
	if err != nil {
		return Checkpoint{}, err
	}
	if c.older != older.Size {
		return Checkpoint{}, fmt.Errorf("%w: it starts from %d entries, and the older checkpoint covers %d", ErrBadProof, c.older, older.Size)
	}
	if err := newer.VerifyExtends(ledger.Checkpoint{Size: older.Size, Root: older.Root}, c.proof); err != nil {
		return Checkpoint{}, err
	}
	return view.export(newer), nil
}

// Keys returns the present members' keys in the form that signed-note tools take.
func (v *Verifier) Keys() []string {
	var keys []string
	latest := v.view.latest()
	for _, m := range latest.Members {
		// It fails only for a key of the wrong size, which no cluster file holds.
		if key, err := latest.Committee(nil).VerifierKey(m.Number); err == nil {
			keys = append(keys, key)
		}
	}
	return keys
}

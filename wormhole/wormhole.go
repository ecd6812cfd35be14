// Package wormhole defines the trusted signer that lets 2f+1 members tolerate
// f liars.
//
// A wormhole certifies digests under ids that only grow. No two digests ever
// verify under one id, whatever its host does, and no certificate has two
// successors. Verifying needs public data only.
package wormhole

import (
	"context"
	"crypto/sha256"
	"errors"
)

// ErrDiverged reports that a wormhole does not stand where its caller believes
// it does: it has certified digests that the caller has no record of, or it was
// rolled back. Nothing was certified. Trying again from the same mark is futile.
var ErrDiverged = errors.New("the wormhole is not at the expected mark")

// ErrInvalid reports a certificate that does not prove what it claims.
var ErrInvalid = errors.New("invalid certificate")

// Digest is a SHA-256 hash.
type Digest [sha256.Size]byte

// Extend returns the value of a journal that held d once it has recorded next.
func (d Digest) Extend(next Digest) Digest {
	var both [2 * sha256.Size]byte
	copy(both[:], d[:])
	copy(both[sha256.Size:], next[:])
	return sha256.Sum256(both[:])
}

// Mark is a place in a wormhole's history. Equal marks are the same place.
//
// With a journal the place is the journal's value, and ID is zero: one digest
// may be certified again under a later id, so ids name no place. Without a
// journal the place is the counter's value, and Journal is zero.
type Mark struct {
	ID      uint64
	Journal Digest
}

// Certificate proves that a wormhole certified one digest under one id.
type Certificate struct {
	// ID is the counter value that was spent on the digest.
	ID uint64
	// Previous is the journal's value before it recorded the digest. It is zero
	// exactly when the wormhole keeps no journal.
	Previous Digest
	// Proof is the backend's signature, in the backend's own format.
	Proof []byte
}

// Before returns the only mark that the certificate follows. It means nothing
// until the certificate has been verified.
func (c Certificate) Before() Mark {
	if c.Previous == (Digest{}) {
		return Mark{ID: c.ID - 1}
	}
	return Mark{Journal: c.Previous}
}

// After returns the mark that the certificate for digest leaves behind.
func (c Certificate) After(digest Digest) Mark {
	if c.Previous == (Digest{}) {
		return Mark{ID: c.ID}
	}
	return Mark{Journal: c.Previous.Extend(digest)}
}

// Wormhole is the signing side. It serves one caller at a time.
type Wormhole interface {
	// Sign certifies digest as the successor of after.
	//
	// With a journal, the latest call may be repeated after any failure or
	// crash; each success gives a certificate with a new id and the same marks.
	// An error that wraps ErrDiverged is final. Any other may pass, and the
	// wormhole reconnects by itself on the next call.
	Sign(ctx context.Context, after Mark, digest Digest) (Certificate, error)
	// Mark reports where the wormhole stands, and spends nothing.
	Mark(ctx context.Context) (Mark, error)
	// Close releases the wormhole for another process.
	Close() error
}

// Verifier is the public side. It is safe for concurrent use.
type Verifier interface {
	// Verify returns nil if the wormhole issued cert for digest, and otherwise
	// an error that wraps ErrInvalid. It vouches for every field of cert.
	Verify(digest Digest, cert Certificate) error
	// Origin is the wormhole's mark at enrolment, which its first certificate
	// follows.
	Origin() Mark
}

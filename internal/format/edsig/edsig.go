// Package edsig signs and checks the Ed25519 signatures on the hot path. With many
// small clients they are most of the work, and curve25519-voi checks them two to
// four times as fast as the standard library.
//
// Implementations of Ed25519 disagree about some signatures that only a faulty
// signer makes, and members must not. So each kind of signature has one rule.
package edsig

import (
	"crypto/ed25519"

	voi "github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
	"github.com/oasisprotocol/curve25519-voi/primitives/ed25519/extra/cache"
)

// expandedKeys bounds the public keys that are kept in their faster form.
const expandedKeys = 1024

var (
	verifier = cache.NewVerifier(cache.NewLRUCache(expandedKeys))
	strict   = &voi.Options{Verify: voi.VerifyOptionsStdLib}
	zip215   = &voi.Options{Verify: voi.VerifyOptionsZIP_215}
)

// Sign returns the same bytes as ed25519.Sign.
func Sign(key ed25519.PrivateKey, message []byte) []byte {
	return voi.Sign(voi.PrivateKey(key), message)
}

// Verify accepts what ed25519.Verify does. It is for members' and admins'
// signatures, which other people's tools must accept too.
func Verify(key ed25519.PublicKey, message, signature []byte) bool {
	return verifier.VerifyWithOptions(voi.PublicKey(key), message, signature, strict)
}

// Claim is a client's signature to be checked.
type Claim struct {
	Key                ed25519.PublicKey
	Message, Signature []byte
}

// VerifyClients checks claims together, by the rules of ZIP 215. Under those, a
// signature gets the same answer alone as in any company.
func VerifyClients(claims []Claim) []bool {
	if len(claims) == 1 {
		c := claims[0]
		return []bool{verifier.VerifyWithOptions(voi.PublicKey(c.Key), c.Message, c.Signature, zip215)}
	}
	batch := voi.NewBatchVerifierWithCapacity(len(claims))
	for _, c := range claims {
		verifier.AddWithOptions(batch, voi.PublicKey(c.Key), c.Message, c.Signature, zip215)
	}
	_, valid := batch.Verify(nil)
	return valid
}

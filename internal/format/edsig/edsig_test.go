package edsig_test

import (
	"bytes"
	"crypto/ed25519"
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/internal/format/edsig"
)

func FuzzSignatures(f *testing.F) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	good := edsig.Claim{Key: ed25519.PublicKey(key[ed25519.SeedSize:]), Message: []byte("message")}
	good.Signature = ed25519.Sign(key, good.Message)
	f.Add([]byte(good.Key), good.Message, good.Signature)
	f.Add([]byte(good.Key), []byte("another message"), good.Signature)
	f.Add([]byte(good.Key), good.Message, good.Signature[1:])
	// A key and a signature of small order, and a key that is no point.
	f.Add(make([]byte, 32), good.Message, make([]byte, 64))
	f.Add(append([]byte{2}, make([]byte, 31)...), good.Message, good.Signature)
	f.Fuzz(func(t *testing.T, public, message, signature []byte) {
		if !bytes.Equal(edsig.Sign(key, message), ed25519.Sign(key, message)) {
			t.Error("Sign differs from the standard library")
		}
		standard := len(public) == ed25519.PublicKeySize && ed25519.Verify(public, message, signature)
		if edsig.Verify(public, message, signature) != standard {
			t.Errorf("Verify differs from the standard library, which says %v", standard)
		}
		claim := edsig.Claim{Key: public, Message: message, Signature: signature}
		alone := edsig.VerifyClients([]edsig.Claim{claim})[0]
		if together := edsig.VerifyClients([]edsig.Claim{good, claim, good}); !slices.Equal(together, []bool{true, alone, true}) {
			t.Errorf("alone it is %v, and between two good ones %v", alone, together)
		}
		if standard && !alone {
			t.Error("a client's ordinary signature is refused")
		}
	})
}

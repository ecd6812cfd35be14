package soft

import (
	"crypto/ed25519"
	"encoding/binary"
	"fmt"

	"github.com/pawl-bft/pawl/wormhole"
)

const (
	identityVersion = 1
	identitySize    = 1 + ed25519.PublicKeySize + len(wormhole.Digest{})
	signatureDomain = "pawl soft wormhole 1\x00"
)

// Identity is the public side of a soft wormhole. It is a wormhole.Verifier.
type Identity struct {
	key [ed25519.PublicKeySize]byte
	// journal is the journal's first value, and zero without a journal.
	journal wormhole.Digest
}

// ParseIdentity decodes what Bytes wrote.
func ParseIdentity(b []byte) (Identity, error) {
	if len(b) != identitySize || b[0] != identityVersion {
		return Identity{}, fmt.Errorf("not a soft wormhole's identity: want %d bytes of version %d; copy it again from its host", identitySize, identityVersion)
	}
	return Identity{
		key:     [ed25519.PublicKeySize]byte(b[1:]),
		journal: wormhole.Digest(b[1+ed25519.PublicKeySize:]),
	}, nil
}

// Bytes encodes a version byte, the public key and the journal's first value.
func (id Identity) Bytes() []byte {
	return append(append([]byte{identityVersion}, id.key[:]...), id.journal[:]...)
}

// Journal reports whether the wormhole keeps a journal.
func (id Identity) Journal() bool { return id.journal != wormhole.Digest{} }

// Origin implements wormhole.Verifier.
func (id Identity) Origin() wormhole.Mark { return wormhole.Mark{Journal: id.journal} }

// Verify implements wormhole.Verifier.
func (id Identity) Verify(digest wormhole.Digest, cert wormhole.Certificate) error {
	if cert.ID == 0 || id.Journal() != (cert.Previous != wormhole.Digest{}) {
		return fmt.Errorf("%w: it follows no mark of this wormhole", wormhole.ErrInvalid)
	}
	if !ed25519.Verify(id.key[:], statement(digest, cert), cert.Proof) {
		return fmt.Errorf("%w: the wormhole did not sign this digest under id %d", wormhole.ErrInvalid, cert.ID)
	}
	return nil
}

func statement(digest wormhole.Digest, cert wormhole.Certificate) []byte {
	b := make([]byte, 0, len(signatureDomain)+8+2*len(digest))
	b = binary.BigEndian.AppendUint64(append(b, signatureDomain...), cert.ID)
	return append(append(b, cert.Previous[:]...), digest[:]...)
}

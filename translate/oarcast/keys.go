package oarcast

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/pawl-bft/pawl/internal/family/slots"
	"github.com/pawl-bft/pawl/translate/broadcast"
)

// maxSignature bounds what Keys.Sign returns.
const maxSignature = 512

// Keys signs for one member, and checks the signatures of all.
type Keys interface {
	// Sign returns a signature of at most 512 bytes.
	Sign(statement []byte) []byte
	Verify(member int, statement, signature []byte) bool
}

// Signed describes one member of a broadcast that rests on signatures.
type Signed struct {
	Group broadcast.Group
	// Run is the same at all members, and new for each use of the keys. A member
	// that signed for one Run twice would look like a liar.
	Run  [32]byte
	Keys Keys
}

func (s Signed) check(protocol string, redundancy int) error {
	if s.Keys == nil {
		return fmt.Errorf("%s has no keys: set Keys, for example with Ed25519", protocol)
	}
	return s.Group.Check(protocol, redundancy)
}

// statement is what a signer signs for a payload in a slot.
func (s Signed) statement(tag string, slot *slots.Slot, digest [sha256.Size]byte) []byte {
	b := append(append(make([]byte, 0, 128), tag...), s.Run[:]...)
	b = binary.BigEndian.AppendUint32(b, uint32(slot.Sender))
	b = binary.BigEndian.AppendUint64(b, slot.Number)
	return append(b, digest[:]...)
}

type ed25519Keys struct {
	own     ed25519.PrivateKey
	members []ed25519.PublicKey
}

// Ed25519 returns the keys of the member that holds own. The public keys are
// those of all members, in order.
func Ed25519(own ed25519.PrivateKey, members []ed25519.PublicKey) (Keys, error) {
	if len(own) != ed25519.PrivateKeySize {
		return nil, fmt.Errorf("the private key has %d bytes: give one of %d", len(own), ed25519.PrivateKeySize)
	}
	listed := false
	for i, key := range members {
		if len(key) != ed25519.PublicKeySize {
			return nil, fmt.Errorf("the key of member %d has %d bytes: give one of %d", i+1, len(key), ed25519.PublicKeySize)
		}
		listed = listed || key.Equal(own.Public())
	}
	if !listed {
		return nil, errors.New("the private key is no member's: list its public key too")
	}
	return ed25519Keys{own: own, members: members}, nil
}

func (k ed25519Keys) Sign(statement []byte) []byte { return ed25519.Sign(k.own, statement) }

func (k ed25519Keys) Verify(member int, statement, signature []byte) bool {
	return 1 <= member && member <= len(k.members) && ed25519.Verify(k.members[member-1], statement, signature)
}

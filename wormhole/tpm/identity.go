package tpm

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/google/go-tpm/tpm2"
	"golang.org/x/crypto/cryptobyte"

	"github.com/pawl-bft/pawl/wormhole"
)

const identityVersion = 1

// Identity is the public side of a TPM wormhole. It is a wormhole.Verifier.
type Identity struct {
	encoded []byte
	origin  wormhole.Mark
	tag     []byte

	key     *ecdsa.PublicKey
	keyName []byte
	// signer is the key's qualified Name as a primary key of the owner hierarchy.
	// Every attestation carries it, and so proves that TPM2_Clear kills the key.
	signer []byte

	counter, journal index
}

// index is an NV index. Its handle is zero if there is none.
type index struct {
	handle tpm2.TPMHandle
	name   []byte
}

func encodeIdentity(key, counter, journal []byte, origin wormhole.Mark) []byte {
	b := appendSized(appendSized(appendSized([]byte{identityVersion}, key), counter), journal)
	return append(binary.BigEndian.AppendUint64(b, origin.ID), origin.Journal[:]...)
}

// ParseIdentity decodes what Bytes wrote, and refuses a key or an index whose
// attributes would let its host cheat. It takes the host's word that they are in
// a TPM at all: Challenge and CheckStanding prove that.
func ParseIdentity(b []byte) (*Identity, error) {
	id := &Identity{encoded: bytes.Clone(b)}
	s := cryptobyte.String(id.encoded)
	var version uint8
	var key, counter, journal cryptobyte.String
	if !s.ReadUint8(&version) || version != identityVersion ||
		!s.ReadUint16LengthPrefixed(&key) || !s.ReadUint16LengthPrefixed(&counter) || !s.ReadUint16LengthPrefixed(&journal) ||
		!s.ReadUint64(&id.origin.ID) || !s.CopyBytes(id.origin.Journal[:]) || !s.Empty() {
		return nil, fmt.Errorf("not a TPM wormhole's identity of version %d; copy it again from its host", identityVersion)
	}
	err := id.setKey(key)
	if err == nil {
		err = id.setIndices(counter, journal)
	}
	if err != nil {
		return nil, fmt.Errorf("%w; have its host provision the wormhole again", err)
	}
	return id, nil
}

func (id *Identity) setKey(b []byte) error {
	public, err := tpm2.Unmarshal[tpm2.TPMTPublic](b)
	if err != nil {
		return fmt.Errorf("the wormhole's key is malformed: %w", err)
	}
	point, err := public.Unique.ECC()
	id.tag = public.AuthPolicy.Buffer
	switch a := public.ObjectAttributes; {
	case !a.Restricted:
		return errors.New("the wormhole's key is not restricted, so it can sign forged attestations")
	case !a.FixedTPM || !a.FixedParent || !a.SensitiveDataOrigin:
		return errors.New("the wormhole's key can exist outside its TPM")
	case err != nil || len(id.tag) != tagSize || !bytes.Equal(b, tpm2.Marshal(keyTemplate(id.tag, point))):
		return errors.New("the wormhole's key is not a P-256 signing key with Pawl's attributes")
	}
	uncompressed := append([]byte{4}, make([]byte, 2*scalarSize)...)
	if !putScalars(uncompressed[1:], point.X.Buffer, point.Y.Buffer) {
		return errors.New("the wormhole's key is too long")
	}
	if id.key, err = ecdsa.ParseUncompressedPublicKey(elliptic.P256(), uncompressed); err != nil {
		return fmt.Errorf("the wormhole's key is malformed: %w", err)
	}
	id.keyName = nameOf(b)
	id.signer = nameOf(append(binary.BigEndian.AppendUint32(nil, uint32(tpm2.TPMRHOwner)), id.keyName...))
	return nil
}

func (id *Identity) setIndices(counter, journal []byte) error {
	var ok bool
	if id.counter, ok = matchIndex(counter, id.tag, counterTemplate); !ok {
		return errors.New("the wormhole's counter is not an NV counter with Pawl's attributes, so it might go back")
	}
	if len(journal) > 0 {
		if id.journal, ok = matchIndex(journal, id.tag, journalTemplate); !ok || id.journal.handle == id.counter.handle {
			return errors.New("the wormhole's journal is not an NV extend index with Pawl's attributes, so it might go back")
		}
	}
	if id.Journal() != (id.origin.Journal != wormhole.Digest{}) || id.Journal() != (id.origin.ID == 0) {
		return errors.New("the wormhole's origin does not fit its mode")
	}
	return nil
}

func matchIndex(public, tag []byte, template func(tpm2.TPMHandle, []byte) tpm2.TPMSNVPublic) (index, bool) {
	if len(public) < 4 || tpm2.TPMHT(public[0]) != tpm2.TPMHTNVIndex {
		return index{}, false
	}
	handle := tpm2.TPMHandle(binary.BigEndian.Uint32(public))
	return index{handle, nameOf(public)}, bytes.Equal(public, written(template(handle, tag)))
}

// Bytes encodes a version byte, the TPM's public areas of the key, the counter
// and the journal, and the origin.
func (id *Identity) Bytes() []byte { return bytes.Clone(id.encoded) }

// Journal reports whether the wormhole keeps a journal.
func (id *Identity) Journal() bool { return id.journal.handle != 0 }

// Origin implements wormhole.Verifier.
func (id *Identity) Origin() wormhole.Mark { return id.origin }

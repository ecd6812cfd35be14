package tpm

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math/big"

	"github.com/google/go-tpm/tpm2"
	"golang.org/x/crypto/cryptobyte"

	"github.com/pawl-bft/pawl/wormhole"
)

// A proof is the part of an attestation that the verifier cannot rebuild (clock,
// firmware version and the exclusive flag), then the signature's r and s.
const (
	volatileSize = 17 + 8 + 1
	scalarSize   = 32
	proofSize    = volatileSize + 2*scalarSize
)

var (
	order     = elliptic.P256().Params().N
	halfOrder = new(big.Int).Rsh(order, 1)
)

// Verify implements wormhole.Verifier. It rebuilds the record of the one audit
// session that can have moved the counter to cert.ID.
func (id *Identity) Verify(digest wormhole.Digest, cert wormhole.Certificate) error {
	// A zero Previous would be a journal that was redefined and not yet seeded.
	if cert.ID == 0 || id.Journal() != (cert.Previous != wormhole.Digest{}) {
		return fmt.Errorf("%w: it follows no mark of this wormhole", wormhole.ErrInvalid)
	}
	var r record
	r.readCounter(id.counter, cert.ID-1)
	r.add(nvIncrement(id.counter.handle, nil), id.counter.name, nil)
	r.readCounter(id.counter, cert.ID)
	if id.Journal() {
		r.readJournal(id.journal, cert.Previous.Extend(digest))
	} else {
		r.hash(digest)
	}
	if !id.signed(r, nil, cert.Proof) {
		return fmt.Errorf("%w: the TPM did not certify this digest under id %d", wormhole.ErrInvalid, cert.ID)
	}
	return nil
}

// record is an audit session's digest. Its zero value is a session just reset.
type record [sha256.Size]byte

// add records a successful command. All of its handles have the given Name.
func (r *record) add(c command, name, response []byte) {
	b := binary.BigEndian.AppendUint32(make([]byte, 0, 128), uint32(c.code))
	for range c.handles {
		b = append(b, name...)
	}
	commandHash := sha256.Sum256(append(b, c.parameters...))
	b = binary.BigEndian.AppendUint32(b[:0], uint32(tpm2.TPMRCSuccess))
	b = binary.BigEndian.AppendUint32(b, uint32(c.code))
	responseHash := sha256.Sum256(append(b, response...))
	*r = sha256.Sum256(append(append(append(b[:0], r[:]...), commandHash[:]...), responseHash[:]...))
}

func (r *record) readCounter(counter index, value uint64) {
	r.add(nvRead(counter.handle, nil, counterSize), counter.name, binary.BigEndian.AppendUint64([]byte{0, counterSize}, value))
}

func (r *record) readJournal(journal index, value wormhole.Digest) {
	r.add(nvRead(journal.handle, nil, journalSize), journal.name, appendSized(nil, value[:]))
}

func (r *record) hash(digest wormhole.Digest) {
	sum := sha256.Sum256(digest[:])
	response := binary.BigEndian.AppendUint16(appendSized(nil, sum[:]), uint16(tpm2.TPMSTHashCheck))
	response = binary.BigEndian.AppendUint32(response, uint32(tpm2.TPMRHNull))
	r.add(hash(digest[:]), nil, appendSized(response, nil))
}

// signed reports whether proof is the key's attestation of the record.
func (id *Identity) signed(rec record, qualifier, proof []byte) bool {
	if len(proof) != proofSize {
		return false
	}
	sum := sha256.Sum256(id.attestation(rec, qualifier, proof[:volatileSize]))
	r := new(big.Int).SetBytes(proof[volatileSize:][:scalarSize])
	s := new(big.Int).SetBytes(proof[volatileSize+scalarSize:])
	// Anybody can negate s. Admitting one of the two keeps a certificate's bytes
	// the same in every member's copy.
	return s.Cmp(halfOrder) <= 0 && ecdsa.Verify(id.key, sum[:], r, s)
}

// attestation rebuilds the TPMS_ATTEST that the TPM signs.
func (id *Identity) attestation(rec record, qualifier, volatile []byte) []byte {
	b := binary.BigEndian.AppendUint32(make([]byte, 0, 160), uint32(tpm2.TPMGeneratedValue))
	b = binary.BigEndian.AppendUint16(b, uint16(tpm2.TPMSTAttestSessionAudit))
	b = appendSized(appendSized(b, id.signer), qualifier)
	return appendSized(append(b, volatile...), rec[:])
}

// parseProof extracts a proof from the response of GetSessionAuditDigest.
func parseProof(response []byte) ([]byte, error) {
	in := cryptobyte.String(response)
	var attest, signer, qualifier, r, s cryptobyte.String
	proof := make([]byte, proofSize)
	const magicAndType, schemeAndHash = 6, 4
	if !in.ReadUint16LengthPrefixed(&attest) || !attest.Skip(magicAndType) ||
		!attest.ReadUint16LengthPrefixed(&signer) || !attest.ReadUint16LengthPrefixed(&qualifier) ||
		!attest.CopyBytes(proof[:volatileSize]) ||
		!in.Skip(schemeAndHash) || !in.ReadUint16LengthPrefixed(&r) || !in.ReadUint16LengthPrefixed(&s) ||
		!putScalars(proof[volatileSize:], r, s) {
		return nil, errMalformed
	}
	if v := new(big.Int).SetBytes(s); v.Cmp(halfOrder) > 0 {
		v.Sub(order, v).FillBytes(proof[volatileSize+scalarSize:])
	}
	return proof, nil
}

// putScalars pads two numbers to full width, since a TPM may drop leading zeros.
func putScalars(zeroed, a, b []byte) bool {
	if len(a) > scalarSize || len(b) > scalarSize {
		return false
	}
	copy(zeroed[scalarSize-len(a):], a)
	copy(zeroed[2*scalarSize-len(b):], b)
	return true
}

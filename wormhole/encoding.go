package wormhole

import (
	"encoding/binary"
	"fmt"
)

// MaxCertificateSize bounds an encoded certificate.
const MaxCertificateSize = 512

const (
	certificateVersion = 1
	certificateHeader  = 1 + 8 + len(Digest{})
)

// Bytes encodes the certificate: a version byte, the big-endian id, the
// previous journal value and the proof.
func (c Certificate) Bytes() []byte {
	b := make([]byte, 0, certificateHeader+len(c.Proof))
	b = append(b, certificateVersion)
	b = binary.BigEndian.AppendUint64(b, c.ID)
	b = append(b, c.Previous[:]...)
	return append(b, c.Proof...)
}

// ParseCertificate decodes what Bytes wrote. The result does not alias b.
func ParseCertificate(b []byte) (Certificate, error) {
	if len(b) < certificateHeader || len(b) > MaxCertificateSize {
		return Certificate{}, fmt.Errorf("%w: %d bytes, want %d to %d", ErrInvalid, len(b), certificateHeader, MaxCertificateSize)
	}
	if b[0] != certificateVersion {
		return Certificate{}, fmt.Errorf("%w: unknown version %d", ErrInvalid, b[0])
	}
	return Certificate{
		ID:       binary.BigEndian.Uint64(b[1:]),
		Previous: Digest(b[9:certificateHeader]),
		Proof:    append([]byte(nil), b[certificateHeader:]...),
	}, nil
}

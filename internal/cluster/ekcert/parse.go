// Package ekcert reads and verifies the certificates of TPMs' endorsement keys, and
// of their makers, in the forms in which makers issue them and people save them.
package ekcert

import (
	"crypto/x509"
	"encoding/asn1"
	"math/big"
	"slices"

	"golang.org/x/crypto/cryptobyte"
	der "golang.org/x/crypto/cryptobyte/asn1"
)

var subjectAltName = asn1.ObjectIdentifier{2, 5, 29, 17}

// Parse is x509.ParseCertificate, but takes a serial number that has leading zeros
// or reads as negative. Makers have issued both, and a chip keeps its certificate
// for life.
//
// Package x509 is shown a copy with the number mended. The result then gets the
// original bytes back, so its signature is checked over what the maker signed.
func Parse(b []byte) (*x509.Certificate, error) {
	certificate, err := x509.ParseCertificate(b)
	if err != nil {
		mended, signed, ok := mendSerial(b)
		if !ok {
			return nil, err
		}
		certificate, err = x509.ParseCertificate(mended)
		if err != nil {
			return nil, err
		}
		certificate.Raw, certificate.RawTBSCertificate = b, signed
	}
	// An endorsement certificate names its TPM in a way that package x509 ignores.
	certificate.UnhandledCriticalExtensions = slices.DeleteFunc(certificate.UnhandledCriticalExtensions, subjectAltName.Equal)
	return certificate, nil
}

// mendSerial returns the certificate with its serial number as DER wants it, and
// the part of the original that its signature covers.
func mendSerial(b []byte) (mended, signed []byte, ok bool) {
	input := cryptobyte.String(b)
	var outer, element, fields, version, serial cryptobyte.String
	if !input.ReadASN1(&outer, der.SEQUENCE) || !input.Empty() || !outer.ReadASN1Element(&element, der.SEQUENCE) {
		return nil, nil, false
	}
	signed = element
	versionTag := der.Tag(0).Constructed().ContextSpecific()
	if !element.ReadASN1(&fields, der.SEQUENCE) ||
		fields.PeekASN1Tag(versionTag) && !fields.ReadASN1Element(&version, versionTag) ||
		!fields.ReadASN1(&serial, der.INTEGER) {
		return nil, nil, false
	}
	var builder cryptobyte.Builder
	builder.AddASN1(der.SEQUENCE, func(certificate *cryptobyte.Builder) {
		certificate.AddASN1(der.SEQUENCE, func(body *cryptobyte.Builder) {
			body.AddBytes(version)
			body.AddASN1BigInt(new(big.Int).SetBytes(serial))
			body.AddBytes(fields)
		})
		certificate.AddBytes(outer)
	})
	mended, err := builder.Bytes()
	return mended, signed, err == nil
}

// cut returns the front of b if that has the outline of a certificate: a body, an
// algorithm and a signature. It takes constant time.
func cut(b []byte) (certificate []byte, ok bool) {
	input := cryptobyte.String(b)
	var parts cryptobyte.String
	ok = input.ReadASN1(&parts, der.SEQUENCE) &&
		parts.SkipASN1(der.SEQUENCE) && parts.SkipASN1(der.SEQUENCE) && parts.SkipASN1(der.BIT_STRING) && parts.Empty()
	return b[:len(b)-len(input)], ok
}

package swtpmtest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"testing"
	"time"
)

// Authority issues certificates as a maker of TPMs does, with any of the makers' quirks.
type Authority struct {
	// DER is its own certificate.
	DER     []byte
	subject *x509.Certificate
	key     *ecdsa.PrivateKey
}

// Draft is a certificate before it is signed.
type Draft struct {
	x509.Certificate
	// Serial, if set, is written as the serial number byte for byte.
	Serial []byte
}

// Quirk changes a draft.
type Quirk func(*Draft)

// WithSerial gives a certificate a serial number that DER may forbid.
func WithSerial(b ...byte) Quirk { return func(d *Draft) { d.Serial = b } }

// Expired makes a certificate end at the start of 2020.
func Expired(d *Draft) { d.NotAfter = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC) }

// NewRoot returns an authority that has signed its own certificate.
func NewRoot(t testing.TB, name string, quirks ...Quirk) *Authority {
	return (*Authority)(nil).Intermediate(t, name, quirks...)
}

// Intermediate returns an authority below this one.
func (a *Authority) Intermediate(t testing.TB, name string, quirks ...Quirk) *Authority {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, err)
	draft := x509.Certificate{Subject: pkix.Name{CommonName: name}, IsCA: true, KeyUsage: x509.KeyUsageCertSign}
	below := &Authority{subject: &x509.Certificate{Subject: draft.Subject}, key: key}
	if a == nil {
		a = below
	}
	below.DER = a.issue(t, draft, key.Public(), quirks)
	return below
}

// Endorse returns an endorsement certificate for the key. Like a real one it has no
// subject, and names the TPM in a critical extension.
func (a *Authority) Endorse(t testing.TB, key crypto.PublicKey, quirks ...Quirk) []byte {
	t.Helper()
	const directoryName = 4
	model := marshal(t, pkix.RDNSequence{{{Type: asn1.ObjectIdentifier{2, 23, 133, 2, 2}, Value: "swtpm"}}})
	names := marshal(t, []asn1.RawValue{{Class: asn1.ClassContextSpecific, Tag: directoryName, IsCompound: true, Bytes: model}})
	return a.issue(t, x509.Certificate{
		KeyUsage:           x509.KeyUsageKeyEncipherment,
		UnknownExtKeyUsage: []asn1.ObjectIdentifier{{2, 23, 133, 8, 1}},
		ExtraExtensions:    []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 17}, Critical: true, Value: names}},
	}, key, quirks)
}

func (a *Authority) issue(t testing.TB, base x509.Certificate, key crypto.PublicKey, quirks []Quirk) []byte {
	t.Helper()
	base.BasicConstraintsValid = true
	base.NotBefore, base.NotAfter = time.Date(2015, 1, 1, 0, 0, 0, 0, time.UTC), time.Now().AddDate(20, 0, 0)
	draft := Draft{Certificate: base}
	for _, quirk := range quirks {
		quirk(&draft)
	}
	der, err := x509.CreateCertificate(rand.Reader, &draft.Certificate, a.subject, key, a.key)
	check(t, err)
	if draft.Serial == nil {
		return der
	}
	var certificate struct {
		Body      []asn1.RawValue
		Algorithm asn1.RawValue
		Signature asn1.BitString
	}
	_, err = asn1.Unmarshal(der, &certificate)
	check(t, err)
	certificate.Body[1] = asn1.RawValue{Tag: asn1.TagInteger, Bytes: draft.Serial}
	digest := sha256.Sum256(marshal(t, certificate.Body))
	signature, err := ecdsa.SignASN1(rand.Reader, a.key, digest[:])
	check(t, err)
	certificate.Signature = asn1.BitString{Bytes: signature, BitLength: 8 * len(signature)}
	return marshal(t, certificate)
}

// PEM encodes certificates as one bundle.
func PEM(certificates ...[]byte) string {
	var bundle []byte
	for _, der := range certificates {
		bundle = append(bundle, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})...)
	}
	return string(bundle)
}

func marshal[T any](t testing.TB, value T) []byte {
	t.Helper()
	b, err := asn1.Marshal(value)
	check(t, err)
	return b
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

package enrol

import (
	"crypto/rsa"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"math/big"
	"os"
	"slices"
)

const maxCertificateFile = 16 << 20

var subjectAltName = asn1.ObjectIdentifier{2, 5, 29, 17}

// LoadCertificates reads a file with one certificate in DER, or any number in PEM.
func LoadCertificates(path string) ([]*x509.Certificate, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	b, err := io.ReadAll(io.LimitReader(file, maxCertificateFile))
	if err != nil {
		return nil, err
	}
	var der []byte
	for block, rest := pem.Decode(b); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "CERTIFICATE" {
			der = append(der, block.Bytes...)
		}
	}
	if der == nil {
		der = b
	}
	certificates, err := x509.ParseCertificates(der)
	if err == nil && len(certificates) == 0 {
		err = errors.New("it is empty")
	}
	if err != nil {
		return nil, fmt.Errorf("%s is not a file of certificates (%w); give one in PEM or DER", path, err)
	}
	return certificates, nil
}

// endorsementKey returns the key that a trusted maker vouches for.
func (f File) endorsementKey(makers []*x509.Certificate) (*rsa.PublicKey, error) {
	if f.EndorsementCertificate == nil {
		return nil, errors.New("its TPM has no endorsement certificate; have its host enrol with one from the maker, or admit it as unattested")
	}
	certificate, err := x509.ParseCertificate(f.EndorsementCertificate)
	if err != nil {
		return nil, fmt.Errorf("its endorsement certificate is malformed (%w); have its host enrol with one from the maker, or admit it as unattested", err)
	}
	// An endorsement certificate names its TPM in a way that package x509 ignores.
	certificate.UnhandledCriticalExtensions = slices.DeleteFunc(certificate.UnhandledCriticalExtensions, subjectAltName.Equal)
	// The pool is never nil, which would stand for the system's web authorities.
	roots := x509.NewCertPool()
	for _, maker := range makers {
		roots.AddCert(maker)
	}
	if _, err := certificate.Verify(x509.VerifyOptions{Roots: roots, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}); err != nil {
		return nil, fmt.Errorf("its endorsement certificate, issued by %q, is not trusted (%w); add its maker's root and intermediate certificates, or admit it as unattested", certificate.Issuer, err)
	}
	// A maker also certifies keys that live outside any TPM, its own for a start.
	key, ok := certificate.PublicKey.(*rsa.PublicKey)
	if !ok || certificate.IsCA || certificate.KeyUsage&x509.KeyUsageKeyEncipherment == 0 {
		return nil, errors.New("its certificate is not for an RSA endorsement key; have its host enrol with the right one")
	}
	if key.N.Cmp(new(big.Int).SetBytes(f.EndorsementKey)) != 0 {
		return nil, errors.New("its endorsement certificate is for another TPM; have its host enrol with the right one")
	}
	return key, nil
}

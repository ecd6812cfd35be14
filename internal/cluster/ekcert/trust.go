package ekcert

import (
	"bytes"
	"crypto/rsa"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// MaxIntermediates bounds the issuers that a host may bring. Intel's TPMs store three.
const MaxIntermediates = 8

// The reasons for which Trust.Key refuses a certificate.
var (
	ErrUntrusted      = errors.New("is not trusted")
	ErrExpired        = errors.New("has expired")
	ErrEarly          = errors.New("is not valid yet")
	ErrNotEndorsement = errors.New("is not for an RSA endorsement key")
)

// endorsementPurpose is the TCG's extended key usage tcg-kp-EKCertificate.
var endorsementPurpose = asn1.ObjectIdentifier{2, 23, 133, 8, 1}

// Issuers returns the candidates that lead up from the certificate, nearest first. It
// leaves out a root, which proves nothing in a host's hands.
func Issuers(certificate *x509.Certificate, candidates []*x509.Certificate) (issuers []*x509.Certificate) {
	for len(issuers) < MaxIntermediates {
		i := slices.IndexFunc(candidates, func(c *x509.Certificate) bool {
			return issued(c, certificate) && !issued(c, c) && !slices.Contains(issuers, c)
		})
		if i < 0 {
			break
		}
		certificate = candidates[i]
		issuers = append(issuers, certificate)
	}
	return issuers
}

func issued(parent, child *x509.Certificate) bool {
	return bytes.Equal(parent.RawSubject, child.RawIssuer) &&
		parent.CheckSignature(child.SignatureAlgorithm, child.RawTBSCertificate, child.Signature) == nil
}

// Trust is whose word an organiser takes for a TPM.
type Trust struct {
	// Makers are all trusted outright, whether they are roots or intermediates.
	Makers []*x509.Certificate
	// AcceptExpired overlooks the end of validity of every certificate in a chain.
	AcceptExpired bool
}

// Key returns the endorsement key that a trusted maker vouches for. The
// intermediates come from the host: they can lead to a maker, and never stand for one.
//
// An error's text continues a sentence whose subject is the certificate.
func (t Trust) Key(certificate *x509.Certificate, intermediates []*x509.Certificate) (*rsa.PublicKey, error) {
	now := time.Now()
	// Dates are judged last, so that ErrExpired means that nothing else is wrong.
	chains, err := t.chains(certificate, intermediates, now)
	if err != nil {
		top := certificate
		if issuers := Issuers(certificate, intermediates); len(issuers) > 0 {
			top = issuers[len(issuers)-1]
		}
		return nil, fmt.Errorf("%w: its chain ends at the issuer %q (%w)", ErrUntrusted, top.Issuer, err)
	}
	key, ok := certificate.PublicKey.(*rsa.PublicKey)
	if !ok || !forEndorsement(certificate) {
		return nil, ErrNotEndorsement
	}
	// A maker may have renewed a certificate, so one good chain is enough.
	var refusal error
	for _, chain := range chains {
		err := t.checkDates(chain, now)
		if err == nil {
			return key, nil
		}
		if refusal == nil || errors.Is(err, ErrExpired) {
			refusal = err
		}
	}
	return nil, refusal
}

// forEndorsement tells an endorsement key from the others that a maker certifies,
// which may live outside any TPM. Some makers state no extended usage.
func forEndorsement(c *x509.Certificate) bool {
	statesUsage := len(c.ExtKeyUsage)+len(c.UnknownExtKeyUsage) > 0
	return !c.IsCA && c.KeyUsage&x509.KeyUsageKeyEncipherment != 0 &&
		(!statesUsage || slices.ContainsFunc(c.UnknownExtKeyUsage, endorsementPurpose.Equal))
}

// chains verifies all but the dates. Package x509 cannot leave those out, so it is
// given copies that are valid now. They keep the bytes that were signed.
func (t Trust) chains(certificate *x509.Certificate, intermediates []*x509.Certificate, now time.Time) ([][]*x509.Certificate, error) {
	original := map[string]*x509.Certificate{}
	undated := func(c *x509.Certificate) *x509.Certificate {
		original[string(c.Raw)] = c
		copied := *c
		copied.NotBefore, copied.NotAfter = now, now
		return &copied
	}
	// A pool is never nil, which would stand for the system's web authorities.
	pool := func(certificates []*x509.Certificate) *x509.CertPool {
		p := x509.NewCertPool()
		for _, c := range certificates {
			p.AddCert(undated(c))
		}
		return p
	}
	chains, err := undated(certificate).Verify(x509.VerifyOptions{
		Roots: pool(t.Makers), Intermediates: pool(intermediates),
		CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	})
	for _, chain := range chains {
		for i, c := range chain {
			chain[i] = original[string(c.Raw)]
		}
	}
	return chains, err
}

func (t Trust) checkDates(chain []*x509.Certificate, now time.Time) error {
	var expired []string
	for _, c := range chain {
		if now.Before(c.NotBefore) {
			return fmt.Errorf("%w: %s starts at %s", ErrEarly, describe(c), c.NotBefore.Format(time.RFC3339))
		}
		if now.After(c.NotAfter) && !t.AcceptExpired {
			expired = append(expired, fmt.Sprintf("%s ended on %s", describe(c), c.NotAfter.Format(time.DateOnly)))
		}
	}
	if len(expired) > 0 {
		return fmt.Errorf("%w: %s", ErrExpired, strings.Join(expired, ", and "))
	}
	return nil
}

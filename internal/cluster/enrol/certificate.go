package enrol

import (
	"context"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/ekcert"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// maxPart bounds each intermediate and the template. The largest certificate that a
// maker is known to have issued has under 2 KiB.
const maxPart = 8 << 10

// endorsed begins a member file with the key and the certificates of the host's
// TPM. It changes nothing there.
func (h Host) endorsed(ctx context.Context) (File, error) {
	if h.Wormhole.Soft() {
		return File{}, nil
	}
	config, err := h.Wormhole.TPM()
	if err != nil {
		return File{}, err
	}
	e, err := tpm.ReadEndorsement(ctx, config, raw(h.Certificates)...)
	if err != nil {
		return File{}, err
	}
	f := File{EndorsementKey: e.Key.N.Bytes()}
	if h.Unattested || len(h.Certificates) == 0 && e.Certificate == nil {
		return f, nil
	}
	certificate, err := h.certificateFor(e)
	if err != nil {
		return File{}, err
	}
	f.EndorsementCertificate, f.Template = certificate.Raw, e.Template
	if !h.NoIntermediates {
		f.Intermediates = raw(ekcert.Issuers(certificate, slices.Concat(h.Certificates, ekcert.Split(e.Chain))))
	}
	return f, f.checkSizes()
}

// certificateFor returns the given certificate of the TPM's key, or else the stored one.
func (h Host) certificateFor(e tpm.Endorsement) (*x509.Certificate, error) {
	const fix = "fetch the right one from its maker and give it with --endorsement-certificate, or give --unattested to go without one"
	candidates, source := h.Certificates, "the given certificate"
	if len(candidates) == 0 {
		stored, err := ekcert.Parse(e.Certificate)
		if err != nil {
			return nil, fmt.Errorf("the endorsement certificate in the TPM is malformed (%w); %s", err, fix)
		}
		candidates, source = []*x509.Certificate{stored}, "the certificate in the TPM"
	}
	for _, c := range candidates {
		if e.Key.Equal(c.PublicKey) {
			return c, nil
		}
	}
	var note string
	if e.TemplateFault != nil {
		note = fmt.Sprintf(" (%v)", e.TemplateFault)
	}
	return nil, fmt.Errorf("%s is not for this TPM's RSA-2048 endorsement key, but for another key%s; %s", source, note, fix)
}

func raw(certificates []*x509.Certificate) (encoded [][]byte) {
	for _, c := range certificates {
		encoded = append(encoded, c.Raw)
	}
	return encoded
}

func (f File) checkSizes() error {
	tooLarge := func(b []byte) bool { return len(b) > maxPart }
	if len(f.Intermediates) > ekcert.MaxIntermediates || slices.ContainsFunc(f.Intermediates, tooLarge) || tooLarge(f.Template) {
		return fmt.Errorf("a member file holds at most %d intermediate certificates and a template, of %d KiB each; enrol with --no-intermediates, and have the organiser add them to --ca",
			ekcert.MaxIntermediates, maxPart>>10)
	}
	return nil
}

// certifiedKey returns the key that a trusted maker vouches for.
//
// The key alone names the TPM, and the host's template plays no part in that. A host
// can derive other keys from other templates, but has no maker's certificate for them.
func (f File) certifiedKey(trust ekcert.Trust) (*rsa.PublicKey, error) {
	const fix = "have its host enrol with one from the maker, or admit it as unattested"
	if f.EndorsementCertificate == nil {
		return nil, errors.New("its TPM has no endorsement certificate; " + fix)
	}
	chain := make([]*x509.Certificate, 1+len(f.Intermediates))
	for i, encoded := range slices.Concat([][]byte{f.EndorsementCertificate}, f.Intermediates) {
		var err error
		chain[i], err = ekcert.Parse(encoded)
		if err != nil {
			return nil, fmt.Errorf("its endorsement certificate or an issuer's is malformed (%w); %s", err, fix)
		}
	}
	key, err := trust.Key(chain[0], chain[1:])
	if err != nil {
		return nil, fmt.Errorf("its endorsement certificate %w; %s", err, remedy(err))
	}
	if key.N.Cmp(new(big.Int).SetBytes(f.EndorsementKey)) != 0 {
		// The first release ignores a stored nonce or template, and sends such a file.
		return nil, errors.New("its endorsement certificate is for another TPM or key; have its host enrol again with this release, which finds the certified key or says what to do")
	}
	return key, nil
}

func remedy(refusal error) string {
	switch {
	case errors.Is(refusal, ekcert.ErrExpired):
		return "nothing else is wrong with it, so give --accept-expired if you still trust that TPM"
	case errors.Is(refusal, ekcert.ErrEarly):
		return "check this machine's clock"
	case errors.Is(refusal, ekcert.ErrNotEndorsement):
		return "have its host enrol with the right one"
	default:
		return "get that issuer's certificate from the maker and add it to --ca, or admit it as unattested"
	}
}

package tpm

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/google/go-tpm/tpm2"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// The indices in which a maker describes the RSA-2048 endorsement key, after the
// TCG's EK Credential Profile. No other key is used: a TPM has one of each type, so
// with a choice of type a host could enrol one TPM twice.
const (
	certificateIndex tpm2.TPMHandle = 0x01c00002
	nonceIndex       tpm2.TPMHandle = 0x01c00003
	templateIndex    tpm2.TPMHandle = 0x01c00004
	firstChainIndex  tpm2.TPMHandle = 0x01c00100
	lastChainIndex   tpm2.TPMHandle = 0x01c001ff
)

const (
	endorsementBits = 2048
	defaultExponent = 65537
	// nvChunk is within every TPM's limit on one read.
	nvChunk = 512
	// maxChain is where reading the chain stops. It is room for 16 of the largest
	// certificates that makers are known to issue.
	maxChain = 32 << 10
)

// readIndex returns nil for an index that is absent, unwritten, or not open to all
// as a maker's should be.
func readIndex(ctx context.Context, l *link, index tpm2.TPMHandle) ([]byte, error) {
	response, err := tpm2.NVReadPublic{NVIndex: index}.Execute(l.with(ctx))
	if err != nil {
		return nil, unlessFree(err)
	}
	public, err := response.NVPublic.Contents()
	if err != nil || !public.Attributes.Written || !public.Attributes.AuthRead || public.Attributes.ReadLocked {
		return nil, err
	}
	var stored []byte
	for len(stored) < int(public.DataSize) {
		offset := uint16(len(stored))
		read := nvRead(index, nil, min(nvChunk, public.DataSize-offset))
		binary.BigEndian.PutUint16(read.parameters[2:], offset)
		chunk, err := l.read(ctx, read)
		if errors.Is(err, tpm2.TPMRCBadAuth) || errors.Is(err, tpm2.TPMRCAuthFail) {
			return nil, nil
		}
		if err != nil {
			return nil, err
		}
		stored = append(stored, chunk...)
	}
	return stored, nil
}

// readCertificate returns the stored certificate without the padding of its index.
func readCertificate(ctx context.Context, l *link) ([]byte, error) {
	stored, err := readIndex(ctx, l, certificateIndex)
	var certificate cryptobyte.String
	if s := cryptobyte.String(stored); !s.ReadASN1Element(&certificate, asn1.SEQUENCE) {
		return nil, err
	}
	return certificate, nil
}

// readChain joins the chain's indices, since a certificate may run on from one to the next.
func readChain(ctx context.Context, l *link) ([]byte, error) {
	indices, err := handles(ctx, l, firstChainIndex)
	if err != nil {
		return nil, err
	}
	var chain []byte
	for _, index := range indices {
		if index > lastChainIndex || len(chain) >= maxChain {
			break
		}
		part, err := readIndex(ctx, l, index)
		if err != nil {
			return nil, err
		}
		// Each index that wants a password may count towards a lockout, so try no more.
		if part == nil {
			break
		}
		chain = append(chain, part...)
	}
	return chain, nil
}

// errTemplate marks a stored template or nonce from which no endorsement key comes.
var errTemplate = errors.New("the endorsement key's template is unusable")

// readTemplate returns what the TPM's stored template and nonce make together, or
// nil if that is the standard template. The profile leaves a nonce without a template
// unspecified; the TPMs that have one mean the standard template.
func readTemplate(ctx context.Context, l *link) (*tpm2.TPMTPublic, error) {
	stored, err := readIndex(ctx, l, templateIndex)
	if err != nil {
		return nil, err
	}
	nonce, err := readIndex(ctx, l, nonceIndex)
	if err != nil {
		return nil, err
	}
	template, err := parseTemplate(stored)
	if err != nil {
		return nil, err
	}
	if nonce != nil {
		unique := make([]byte, endorsementBits/8)
		if len(nonce) > len(unique) {
			return nil, fmt.Errorf("%w: its nonce has %d bytes, where %d fit", errTemplate, len(nonce), len(unique))
		}
		copy(unique, nonce)
		template.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgRSA, &tpm2.TPM2BPublicKeyRSA{Buffer: unique})
	}
	if bytes.Equal(tpm2.Marshal(template), tpm2.Marshal(tpm2.RSAEKTemplate)) {
		return nil, nil
	}
	return &template, nil
}

// parseTemplate admits only a key that opens a challenge inside its TPM and nowhere
// else. No bytes stand for the standard template.
func parseTemplate(b []byte) (tpm2.TPMTPublic, error) {
	if len(b) == 0 {
		return tpm2.RSAEKTemplate, nil
	}
	template, err := tpm2.Unmarshal[tpm2.TPMTPublic](b)
	if err != nil {
		return tpm2.TPMTPublic{}, fmt.Errorf("%w: it is malformed", errTemplate)
	}
	var fault string
	rsa, err := template.Parameters.RSADetail()
	switch a := template.ObjectAttributes; {
	case err != nil || rsa.KeyBits != endorsementBits || rsa.Exponent != 0 && rsa.Exponent != defaultExponent:
		fault = "it is not for a standard RSA-2048 key"
	case !a.Restricted || !a.Decrypt || a.SignEncrypt || rsa.Scheme.Scheme != tpm2.TPMAlgNull:
		fault = "it is not for a restricted decryption key"
	case !a.FixedTPM || !a.FixedParent || !a.SensitiveDataOrigin:
		fault = "its key can exist outside the TPM"
	case !slices.Contains([]tpm2.TPMAlgID{tpm2.TPMAlgSHA256, tpm2.TPMAlgSHA384, tpm2.TPMAlgSHA512}, template.NameAlg):
		fault = "its hash is not SHA-256, SHA-384 or SHA-512"
	case !slices.Contains([]tpm2.TPMKeyBits{128, 192, 256}, aesBits(rsa.Symmetric)):
		fault = "its cipher is not AES in CFB mode"
	default:
		return *template, nil
	}
	return tpm2.TPMTPublic{}, fmt.Errorf("%w: %s", errTemplate, fault)
}

// usable reports whether activate can authorise the template's key: it takes a password,
// or has the standard policy, that its user knows the endorsement password.
func usable(template tpm2.TPMTPublic) bool {
	if template.ObjectAttributes.UserWithAuth {
		return true
	}
	standard, err := tpm2.NewPolicyCalculator(template.NameAlg)
	if err == nil {
		err = tpm2.PolicySecret{AuthHandle: tpm2.TPMRHEndorsement}.Update(standard)
	}
	return err == nil && bytes.Equal(template.AuthPolicy.Buffer, standard.Hash().Digest)
}

// aesBits returns zero for anything but AES in CFB mode.
func aesBits(cipher tpm2.TPMTSymDefObject) tpm2.TPMKeyBits {
	bits, err := cipher.KeyBits.AES()
	if err != nil {
		return 0
	}
	mode, err := cipher.Mode.AES()
	if err != nil || *mode != tpm2.TPMAlgCFB {
		return 0
	}
	return *bits
}

// wrapsAsStandard reports whether a challenge for the template's key is made as one
// for a key of the standard template. Only the hash and the cipher bear on that.
func wrapsAsStandard(template tpm2.TPMTPublic) bool {
	rsa, err := template.Parameters.RSADetail()
	return err == nil && template.NameAlg == tpm2.TPMAlgSHA256 && aesBits(rsa.Symmetric) == 128
}

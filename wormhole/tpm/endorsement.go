package tpm

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/google/go-tpm/tpm2"
	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"
)

// Only the RSA-2048 endorsement key is used. A TPM has one of each type, so with
// a choice of type a host could enrol one TPM twice.
const certificateIndex tpm2.TPMHandle = 0x01c00002

const (
	endorsementBits = 2048
	defaultExponent = 65537
	// nvChunk is within every TPM's limit on one read.
	nvChunk = 512
)

// ErrForeignChallenge reports a challenge that this TPM and key cannot open.
var ErrForeignChallenge = errors.New("the challenge was made for another TPM, or for a key that this TPM does not hold")

// Endorsement identifies a TPM.
type Endorsement struct {
	Key *rsa.PublicKey
	// Certificate is the maker's, in DER, or nil if the TPM stores none.
	Certificate []byte
}

// Endorsement reads the TPM's endorsement key and certificate. A chip may take a
// minute to derive the key.
func (w *Wormhole) Endorsement(ctx context.Context) (e Endorsement, err error) {
	err = w.do(ctx, "read the endorsement key", func() error {
		if e.Certificate, err = readCertificate(ctx, w.link); err != nil {
			return err
		}
		return w.withEndorsementKey(ctx, func(key *tpm2.CreatePrimaryResponse) error {
			public, err := key.OutPublic.Contents()
			if err != nil {
				return err
			}
			parsed, err := tpm2.Pub(*public)
			if e.Key, _ = parsed.(*rsa.PublicKey); e.Key == nil {
				return errors.Join(errMalformed, err)
			}
			return nil
		})
	})
	return e, err
}

// Challenge wraps a secret of up to 32 bytes so that only the TPM with this
// endorsement key can unwrap it, and only if it holds the wormhole's key with
// the very attributes that the identity claims.
func (id *Identity) Challenge(endorsement *rsa.PublicKey, secret []byte) ([]byte, error) {
	if endorsement.N.BitLen() != endorsementBits || endorsement.E != defaultExponent {
		return nil, errors.New("the endorsement key is not a standard RSA-2048 one")
	}
	public := tpm2.RSAEKTemplate
	public.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgRSA, &tpm2.TPM2BPublicKeyRSA{Buffer: endorsement.N.Bytes()})
	key, err := tpm2.ImportEncapsulationKey(&public)
	if err != nil {
		return nil, err
	}
	credential, seed, err := tpm2.CreateCredential(rand.Reader, key, id.keyName, secret)
	if err != nil {
		return nil, err
	}
	return appendSized(appendSized(nil, credential), seed), nil
}

// Answer has the TPM unwrap what Challenge made, by credential activation.
func (w *Wormhole) Answer(ctx context.Context, challenge []byte) (secret []byte, err error) {
	const maxCredential = 2 * (2 + 32 + 2)
	s := cryptobyte.String(challenge)
	var credential, seed cryptobyte.String
	if !s.ReadUint16LengthPrefixed(&credential) || !s.ReadUint16LengthPrefixed(&seed) || !s.Empty() ||
		len(credential) > maxCredential || len(seed) != endorsementBits/8 {
		return nil, errors.New("the challenge is malformed; copy it again from the organiser")
	}
	var refusal error
	err = w.do(ctx, "answer the challenge", func() error {
		return w.withEndorsementKey(ctx, func(key *tpm2.CreatePrimaryResponse) error {
			t := w.link.with(ctx)
			policy, _, err := tpm2.PolicySession(t, tpm2.TPMAlgSHA256, nonceSize)
			if err != nil {
				return err
			}
			defer func() { _ = w.link.flush(ctx, policy.Handle()) }()
			if _, err := (tpm2.PolicySecret{AuthHandle: w.config.endorser(), PolicySession: policy.Handle()}).Execute(t); err != nil {
				return err
			}
			response, err := tpm2.ActivateCredential{
				ActivateHandle: tpm2.AuthHandle{Handle: w.key, Name: tpm2.TPM2BName{Buffer: w.identity.keyName}, Auth: tpm2.PasswordAuth(w.password)},
				KeyHandle:      tpm2.AuthHandle{Handle: key.ObjectHandle, Name: key.Name, Auth: policy},
				CredentialBlob: tpm2.TPM2BIDObject{Buffer: credential},
				Secret:         tpm2.TPM2BEncryptedSecret{Buffer: seed},
			}.Execute(t)
			// TPMs differ in the code that they give for a seed that does not decrypt.
			var code tpm2.TPMRC
			if errors.As(err, &code) && !code.IsWarning() {
				refusal = fmt.Errorf("%w (%w); ask the organiser for one made from this host's member file", ErrForeignChallenge, code)
				return nil
			}
			if err == nil {
				secret = response.CertInfo.Buffer
			}
			return err
		})
	})
	return secret, errors.Join(err, refusal)
}

func (w *Wormhole) withEndorsementKey(ctx context.Context, use func(*tpm2.CreatePrimaryResponse) error) error {
	key, err := tpm2.CreatePrimary{PrimaryHandle: w.config.endorser(), InPublic: tpm2.New2B(tpm2.RSAEKTemplate)}.Execute(w.link.with(ctx))
	if err != nil {
		return err
	}
	return errors.Join(use(key), w.link.flush(ctx, key.ObjectHandle))
}

func (c Config) endorser() tpm2.AuthHandle {
	return tpm2.AuthHandle{Handle: tpm2.TPMRHEndorsement, Auth: tpm2.PasswordAuth(c.EndorsementPassword)}
}

func readCertificate(ctx context.Context, l *link) ([]byte, error) {
	response, err := tpm2.NVReadPublic{NVIndex: certificateIndex}.Execute(l.with(ctx))
	if err != nil {
		return nil, unlessFree(err)
	}
	public, err := response.NVPublic.Contents()
	if err != nil || !public.Attributes.Written || !public.Attributes.AuthRead {
		return nil, err
	}
	var stored cryptobyte.String
	for len(stored) < int(public.DataSize) {
		offset := uint16(len(stored))
		read := nvRead(certificateIndex, nil, min(nvChunk, public.DataSize-offset))
		binary.BigEndian.PutUint16(read.parameters[2:], offset)
		chunk, err := l.read(ctx, read)
		if err != nil {
			return nil, err
		}
		stored = append(stored, chunk...)
	}
	// Some makers pad the index.
	var certificate cryptobyte.String
	if !stored.ReadASN1Element(&certificate, asn1.SEQUENCE) {
		return nil, nil
	}
	return certificate, nil
}

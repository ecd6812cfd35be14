package tpm

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"slices"

	"github.com/google/go-tpm/tpm2"
	"golang.org/x/crypto/cryptobyte"
)

// ErrForeignChallenge reports a challenge that this TPM and key cannot open.
var ErrForeignChallenge = errors.New("the challenge was made for another TPM, or for a key that this TPM does not hold")

// Endorsement identifies a TPM.
//
// A TPM derives another key from each template, and its owner can store any template
// and nonce. So those are followed only if they lead to a key that a certificate
// names. Otherwise Key comes from the standard template, which nobody can change.
type Endorsement struct {
	Key *rsa.PublicKey
	// Certificate is the maker's, in DER, or nil if the TPM stores none. It may be
	// for another key.
	Certificate []byte
	// Chain is what the TPM stores of the certificate's issuers: certificates in DER,
	// in any order and with any padding. Nothing in it is verified.
	Chain []byte
	// Template is the key's TPMT_PUBLIC template, if its hash or its cipher is not
	// the standard one. ChallengeUnder then needs it.
	Template []byte
	// TemplateFault says why no key came of a template that the TPM stores.
	TemplateFault error
}

// ReadEndorsement reads a TPM's endorsement key and certificates. It stores nothing
// there, and needs no wormhole. Certificates that are given, in DER, choose the key
// in place of the stored one. A chip may take a minute to derive a key.
func ReadEndorsement(ctx context.Context, config Config, given ...[]byte) (Endorsement, error) {
	l, err := config.connect(ctx)
	if err != nil {
		return Endorsement{}, err
	}
	defer l.close()
	e, err := endorser{config, l}.read(ctx, given)
	return e, explain("read the endorsement key", err)
}

// Endorsement is ReadEndorsement on the wormhole's TPM.
func (w *Wormhole) Endorsement(ctx context.Context) (e Endorsement, err error) {
	err = w.do(ctx, "read the endorsement key", func() error {
		e, err = endorser{w.config, w.link}.read(ctx, nil)
		return err
	})
	return e, err
}

// Challenge wraps a secret of up to 32 bytes so that only the TPM with this
// endorsement key can unwrap it, and only if it holds the wormhole's key with
// the very attributes that the identity claims.
func (id *Identity) Challenge(endorsement *rsa.PublicKey, secret []byte) ([]byte, error) {
	return id.ChallengeUnder(endorsement, nil, secret)
}

// ChallengeUnder is Challenge for a key that has an Endorsement.Template.
//
// The template is the host's word, and only chooses among strong hashes and ciphers.
// It is the maker's certificate that shows the key to be a restricted one in a TPM.
// Under a false template the secret is still wrapped for that key, and merely
// cannot be unwrapped.
func (id *Identity) ChallengeUnder(endorsement *rsa.PublicKey, template, secret []byte) ([]byte, error) {
	if endorsement.N.BitLen() != endorsementBits || endorsement.E != defaultExponent {
		return nil, errors.New("the endorsement key is not a standard RSA-2048 one")
	}
	public, err := parseTemplate(template)
	if err != nil {
		return nil, err
	}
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
	// A credential is an HMAC and the secret, each after its length.
	const maxCredential = 2 + sha512.Size + 2 + sha256.Size
	s := cryptobyte.String(challenge)
	var credential, seed cryptobyte.String
	if !s.ReadUint16LengthPrefixed(&credential) || !s.ReadUint16LengthPrefixed(&seed) || !s.Empty() ||
		len(credential) > maxCredential || len(seed) != endorsementBits/8 {
		return nil, errors.New("the challenge is malformed; copy it again from the organiser")
	}
	activation := tpm2.ActivateCredential{
		ActivateHandle: tpm2.AuthHandle{Handle: w.key, Name: tpm2.TPM2BName{Buffer: w.identity.keyName}, Auth: tpm2.PasswordAuth(w.password)},
		CredentialBlob: tpm2.TPM2BIDObject{Buffer: credential},
		Secret:         tpm2.TPM2BEncryptedSecret{Buffer: seed},
	}
	var refusal error
	err = w.do(ctx, "answer the challenge", func() (err error) {
		secret, err = endorser{w.config, w.link}.answer(ctx, activation)
		if errors.Is(err, ErrForeignChallenge) {
			// A second try would not help.
			refusal, err = err, nil
		}
		return err
	})
	return secret, errors.Join(err, refusal)
}

// endorser uses a TPM's endorsement hierarchy.
type endorser struct {
	config Config
	link   *link
}

func (e endorser) hierarchy() tpm2.AuthHandle {
	return tpm2.AuthHandle{Handle: tpm2.TPMRHEndorsement, Auth: tpm2.PasswordAuth(e.config.EndorsementPassword)}
}

func (e endorser) read(ctx context.Context, certificates [][]byte) (found Endorsement, err error) {
	found.Certificate, err = readCertificate(ctx, e.link)
	if err != nil {
		return Endorsement{}, err
	}
	found.Chain, err = readChain(ctx, e.link)
	if err != nil {
		return Endorsement{}, err
	}
	if len(certificates) == 0 && found.Certificate != nil {
		certificates = [][]byte{found.Certificate}
	}
	if len(certificates) > 0 {
		found.Key, found.Template, err = e.certifiedByTemplate(ctx, certificates)
	}
	if errors.Is(err, errTemplate) {
		found.TemplateFault, err = err, nil
	}
	if err == nil && found.Key == nil {
		found.Key, err = e.derive(ctx, tpm2.RSAEKTemplate)
	}
	return found, err
}

// certifiedByTemplate returns the key of the stored template, if there is one and
// a certificate names it, and its Endorsement.Template.
func (e endorser) certifiedByTemplate(ctx context.Context, certificates [][]byte) (*rsa.PublicKey, []byte, error) {
	template, err := readTemplate(ctx, e.link)
	if err != nil || template == nil {
		return nil, nil, err
	}
	key, err := e.derive(ctx, *template)
	if err != nil {
		return nil, nil, err
	}
	// DER holds a modulus as it is. Whoever relies on the certificate parses it.
	namesKey := func(certificate []byte) bool { return bytes.Contains(certificate, key.N.Bytes()) }
	switch {
	case !slices.ContainsFunc(certificates, namesKey):
		return nil, nil, nil
	case !usable(*template):
		return nil, nil, fmt.Errorf("%w: it gives the certified key, but with a policy that Pawl cannot satisfy", errTemplate)
	case wrapsAsStandard(*template):
		return key, nil, nil
	default:
		return key, tpm2.Marshal(template), nil
	}
}

func (e endorser) derive(ctx context.Context, template tpm2.TPMTPublic) (key *rsa.PublicKey, err error) {
	err = e.withKey(ctx, template, func(loaded *tpm2.CreatePrimaryResponse) error {
		public, err := loaded.OutPublic.Contents()
		if err != nil {
			return err
		}
		parsed, err := tpm2.Pub(*public)
		key, _ = parsed.(*rsa.PublicKey)
		if key == nil {
			return errors.Join(errMalformed, err)
		}
		return nil
	})
	return key, err
}

// answer tries both keys that read may have chosen, since a challenge does not say
// which one it is for.
func (e endorser) answer(ctx context.Context, activation tpm2.ActivateCredential) (secret []byte, err error) {
	stored, err := readTemplate(ctx, e.link)
	if stored != nil {
		secret, err = e.activate(ctx, *stored, activation)
	}
	if stored == nil && err == nil || errors.Is(err, errTemplate) || errors.Is(err, ErrForeignChallenge) {
		return e.activate(ctx, tpm2.RSAEKTemplate, activation)
	}
	return secret, err
}

func (e endorser) activate(ctx context.Context, template tpm2.TPMTPublic, activation tpm2.ActivateCredential) (secret []byte, err error) {
	t := e.link.with(ctx)
	err = e.withKey(ctx, template, func(key *tpm2.CreatePrimaryResponse) error {
		// A key that takes a password has an empty one. The others have the policy
		// that their user knows the endorsement password.
		auth := tpm2.PasswordAuth(nil)
		if !template.ObjectAttributes.UserWithAuth {
			policy, _, err := tpm2.PolicySession(t, template.NameAlg, nonceSize)
			if err != nil {
				return err
			}
			defer func() { _ = e.link.flush(ctx, policy.Handle()) }()
			_, err = tpm2.PolicySecret{AuthHandle: e.hierarchy(), PolicySession: policy.Handle()}.Execute(t)
			if err != nil {
				return err
			}
			auth = policy
		}
		activation.KeyHandle = tpm2.AuthHandle{Handle: key.ObjectHandle, Name: key.Name, Auth: auth}
		response, err := activation.Execute(t)
		// TPMs differ in the code that they give for a seed that does not decrypt.
		code, refused := errors.AsType[tpm2.TPMRC](err)
		if refused && !code.IsWarning() {
			return fmt.Errorf("%w (%w); ask the organiser for one made from this host's member file", ErrForeignChallenge, code)
		}
		if err == nil {
			secret = response.CertInfo.Buffer
		}
		return err
	})
	return secret, err
}

func (e endorser) withKey(ctx context.Context, template tpm2.TPMTPublic, use func(*tpm2.CreatePrimaryResponse) error) error {
	key, err := tpm2.CreatePrimary{PrimaryHandle: e.hierarchy(), InPublic: tpm2.New2B(template)}.Execute(e.link.with(ctx))
	if refusal, ok := errors.AsType[tpm2.TPMFmt1Error](err); ok {
		if ofParameter, _ := refusal.Parameter(); ofParameter {
			return fmt.Errorf("%w: the TPM refuses it (%w)", errTemplate, err)
		}
	}
	if err != nil {
		return err
	}
	return errors.Join(use(key), e.link.flush(ctx, key.ObjectHandle))
}

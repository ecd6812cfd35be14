package enrol

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/ekcert"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

const secretDomain = "pawl enrolment secret 1\x00"

// Organiser checks the files of would-be members.
type Organiser struct {
	// Key is any private key of the organiser's. Each challenge's secret is derived
	// from it, so nothing else need be kept between Challenge and Admit.
	Key ed25519.PrivateKey
	// Trust says which endorsement certificates to believe.
	Trust ekcert.Trust
}

// Challenge checks the file, and adds a secret that only the certified TPM can
// unwrap, and only if it holds the wormhole's key.
func (o Organiser) Challenge(f File) (_ File, err error) {
	f.Challenge, err = o.challenge(f)
	if err != nil {
		return File{}, fmt.Errorf("member %d: %w", f.Member, err)
	}
	f.Answer = nil
	return f, nil
}

func (o Organiser) challenge(f File) ([]byte, error) {
	_, identity, err := f.check()
	if err != nil {
		return nil, err
	}
	if identity == nil {
		return nil, errors.New("its wormhole is soft, so its host can make it lie; have it enrol with a TPM, or admit it as unattested")
	}
	key, err := f.certifiedKey(o.Trust)
	if err != nil {
		return nil, err
	}
	return identity.ChallengeUnder(key, f.Template, o.secret(f))
}

// Admit returns the members of the answered files and, taking their hosts' word
// for their wormholes, of the unattested ones. It refuses two on one TPM.
func (o Organiser) Admit(answered, unattested []File) ([]cluster.Member, error) {
	files := slices.Concat(answered, unattested)
	members := make([]cluster.Member, len(files))
	for i, f := range files {
		var err error
		members[i], _, err = f.check()
		if err == nil && i < len(answered) {
			members[i].Wormhole.Attested, err = true, o.checkAnswer(f)
		}
		if err != nil {
			return nil, fmt.Errorf("member %d: %w", f.Member, err)
		}
		members[i].Wormhole.Endorsement = f.endorsement()
	}
	if err := CheckTPMs(files); err != nil {
		return nil, err
	}
	slices.SortFunc(members, func(a, b cluster.Member) int { return a.Number - b.Number })
	if err := cluster.CheckMembers(members); err != nil {
		return nil, err
	}
	return members, nil
}

// CheckTPMs refuses two members on one TPM: they would fail together.
func CheckTPMs(files []File) error {
	holder := map[[32]byte]int{}
	for _, f := range files {
		if f.Wormhole.Kind != wormholeid.TPM {
			continue
		}
		key := f.endorsement()
		if other, taken := holder[key]; taken {
			return fmt.Errorf("members %d and %d are on one TPM; give each member a host of its own", other, f.Member)
		}
		holder[key] = f.Member
	}
	return nil
}

// endorsement names the file's TPM, and is zero for a soft wormhole.
func (f File) endorsement() [32]byte {
	if f.Wormhole.Kind != wormholeid.TPM {
		return [32]byte{}
	}
	// As a number, so that a leading zero does not make another key.
	return sha256.Sum256(new(big.Int).SetBytes(f.EndorsementKey).Bytes())
}

func (o Organiser) checkAnswer(f File) error {
	// The makers may have changed since the challenge was made.
	if _, err := o.challenge(f); err != nil {
		return err
	}
	if f.Answer == nil {
		return errors.New(`its file holds no answer; send its host the output of "pawl enrol challenge", or admit it as unattested`)
	}
	if !hmac.Equal(f.Answer, o.secret(f)) {
		return errors.New("its answer is wrong, so its key is not shown to be in the certified TPM; challenge it again with the key that you assemble with")
	}
	return nil
}

func (o Organiser) secret(f File) []byte {
	claim := f.claim()
	mac := hmac.New(sha256.New, o.Key.Seed())
	mac.Write(append([]byte(secretDomain), claim[:]...))
	return mac.Sum(nil)
}

// check does all that needs no trust in a maker. The identity is nil for a soft wormhole.
func (f File) check() (cluster.Member, *tpm.Identity, error) {
	member, err := f.member()
	if err != nil {
		return cluster.Member{}, nil, err
	}
	verifier, _ := wormholes.NewVerifier(member.Wormhole.Identity) // File.member has checked it.
	identity, ok := verifier.(*tpm.Identity)
	if ok {
		err = identity.CheckStanding(f.claim(), f.Standing)
	}
	return member, identity, err
}

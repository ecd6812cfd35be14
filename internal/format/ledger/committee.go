package ledger

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"

	"github.com/pawl-bft/pawl/internal/format/edsig"
)

// MaxNoteSize bounds a signed checkpoint. It leaves room for witnesses'
// signatures beside those of the largest cluster.
const MaxNoteSize = 16 << 10

const signerPrefix = "pawl-member-"

// Committee is the set of members whose signatures count.
type Committee struct {
	Cluster [32]byte
	// Keys holds each member's node key, by its number.
	Keys map[int]ed25519.PublicKey
	// Verify replaces edsig.Verify if it is set, as in the simulator.
	Verify func(key ed25519.PublicKey, message, signature []byte) bool
}

// Threshold is f+1: enough signers to include a correct one.
func (c Committee) Threshold() int { return (len(c.Keys)-1)/2 + 1 }

// Check reports whether signature is that member's over the checkpoint.
func (c Committee) Check(member int, checkpoint Checkpoint, signature []byte) bool {
	s, ok := c.signer(member)
	return ok && s.Verify(checkpoint.Text(c.Cluster), signature)
}

// Assemble writes the note for raw signatures that Check has passed.
func (c Committee) Assemble(checkpoint Checkpoint, signatures map[int][]byte) (Cosigned, error) {
	members := slices.Sorted(maps.Keys(signatures))
	signers := make([]note.Signer, len(members))
	for i, member := range members {
		s, ok := c.signer(member)
		if !ok {
			return Cosigned{}, fmt.Errorf("%w: there is no member %d", ErrSignature, member)
		}
		s.signature = signatures[member]
		signers[i] = s
	}
	if err := c.enough(members); err != nil {
		return Cosigned{}, err
	}
	text, err := note.Sign(&note.Note{Text: string(checkpoint.Text(c.Cluster))}, signers...)
	return Cosigned{Checkpoint: checkpoint, Note: text, Signers: members}, err
}

// Open checks that Threshold distinct members signed the note, which the result
// keeps. Signatures under other keys are ignored, as the format asks.
func (c Committee) Open(text []byte) (Cosigned, error) {
	if len(text) > MaxNoteSize {
		return Cosigned{}, fmt.Errorf("%w: a checkpoint of %d bytes, where the limit is %d", ErrMalformed, len(text), MaxNoteSize)
	}
	checkpoint, err := Peek(c.Cluster, text)
	if err != nil {
		return Cosigned{}, err
	}
	opened, err := note.Open(text, verifiers{c})
	if bad, ok := errors.AsType[*note.InvalidSignatureError](err); ok {
		return Cosigned{}, fmt.Errorf("%w: that of member %d", ErrSignature, memberNamed(bad.Name))
	}
	if _, ok := errors.AsType[*note.UnverifiedNoteError](err); ok {
		return Cosigned{}, c.enough(nil)
	}
	if err != nil || opened.Text != string(checkpoint.Text(c.Cluster)) {
		return Cosigned{}, fmt.Errorf("%w: each signature line must be an em dash (U+2014), a name and base64, in UTF-8", ErrMalformed)
	}
	var members []int
	for _, s := range opened.Sigs {
		// note.Open skips a repeated signer in silence, and leaves that line unchecked.
		if bytes.Count(text, []byte("\n— "+s.Name+" ")) > 1 {
			return Cosigned{}, fmt.Errorf("%w: member %d", ErrRepeatedSigner, memberNamed(s.Name))
		}
		members = append(members, memberNamed(s.Name))
	}
	if err := c.enough(members); err != nil {
		return Cosigned{}, err
	}
	return Cosigned{Checkpoint: checkpoint, Note: text, Signers: members}, nil
}

// VerifierKey returns a member's key as signed-note tools take it.
func (c Committee) VerifierKey(member int) (string, error) {
	return note.NewEd25519VerifierKey(signerPrefix+strconv.Itoa(member), c.Keys[member])
}

func (c Committee) enough(signers []int) error {
	if len(signers) < c.Threshold() {
		return fmt.Errorf("%w: %d of the %d needed", ErrTooFewSigners, len(signers), c.Threshold())
	}
	return nil
}

func (c Committee) signer(member int) (signer, bool) {
	s := signer{name: signerPrefix + strconv.Itoa(member), key: c.Keys[member], verify: c.Verify}
	if s.verify == nil {
		s.verify = edsig.Verify
	}
	return s, len(s.key) == ed25519.PublicKeySize
}

func memberNamed(name string) int {
	member, _ := strconv.Atoi(strings.TrimPrefix(name, signerPrefix))
	return member
}

// signer presents a member to package note.
type signer struct {
	name      string
	key       ed25519.PublicKey
	verify    func(key ed25519.PublicKey, message, signature []byte) bool
	signature []byte
}

func (s signer) Name() string                { return s.name }
func (s signer) Sign([]byte) ([]byte, error) { return s.signature, nil }

func (s signer) KeyHash() uint32 {
	const algorithmEd25519 = "\x01"
	sum := sha256.Sum256(append([]byte(s.name+"\n"+algorithmEd25519), s.key...))
	return binary.BigEndian.Uint32(sum[:])
}

func (s signer) Verify(message, signature []byte) bool {
	return len(signature) == ed25519.SignatureSize && s.verify(s.key, message, signature)
}

type verifiers struct{ committee Committee }

func (v verifiers) Verifier(name string, hash uint32) (note.Verifier, error) {
	if s, ok := v.committee.signer(memberNamed(name)); ok && s.name == name && s.KeyHash() == hash {
		return s, nil
	}
	return nil, &note.UnknownVerifierError{Name: name, KeyHash: hash}
}

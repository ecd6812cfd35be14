package signer

import (
	"bytes"
	"fmt"

	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/soft"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// Kind names a backend, and with it the format of identities and certificates.
type Kind string

// The kinds of wormhole. A service has the kind of the wormhole that it serves.
const (
	Soft Kind = "soft"
	TPM  Kind = "tpm"
)

// Identity is all that others need to verify a wormhole's certificates.
type Identity struct {
	Kind  Kind   `json:"kind"`
	Bytes []byte `json:"identity"`
}

// NewVerifier checks an identity and returns its verifier.
func NewVerifier(kind Kind, identity []byte) (wormhole.Verifier, error) {
	switch kind {
	case Soft:
		id, err := soft.ParseIdentity(identity)
		if err != nil {
			return nil, err
		}
		return id, nil
	case TPM:
		id, err := tpm.ParseIdentity(identity)
		if err != nil {
			return nil, err
		}
		return id, nil
	}
	return nil, fmt.Errorf("unknown kind of wormhole %q; write %s or %s", kind, TPM, Soft)
}

// Verifier is NewVerifier for this identity.
func (id Identity) Verifier() (wormhole.Verifier, error) { return NewVerifier(id.Kind, id.Bytes) }

// Equal reports whether both name the same wormhole.
func (id Identity) Equal(other Identity) bool {
	return id.Kind == other.Kind && bytes.Equal(id.Bytes, other.Bytes)
}

// Journal reports whether the identity is of a wormhole that keeps a journal.
func (id Identity) Journal() bool {
	v, err := id.Verifier()
	return err == nil && v.Origin().Journal != wormhole.Digest{}
}

// description is how a service tells its clients the identity.
func (id Identity) description() []byte { return append([]byte(id.Kind+":"), id.Bytes...) }

func parseDescription(b []byte) Identity {
	kind, identity, _ := bytes.Cut(b, []byte(":"))
	return Identity{Kind: Kind(kind), Bytes: identity}
}

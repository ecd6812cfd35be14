// Package wormholeid names a wormhole, as cluster files and rosters do. It links
// no backend, so a client can carry identities without the TPM driver. Package
// wormholes looks inside them.
package wormholeid

import "bytes"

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

// Equal reports whether both name the same wormhole.
func (id Identity) Equal(other Identity) bool {
	return id.Kind == other.Kind && bytes.Equal(id.Bytes, other.Bytes)
}

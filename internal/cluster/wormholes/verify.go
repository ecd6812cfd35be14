package wormholes

import (
	"bytes"
	"fmt"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/wormhole"
	"github.com/pawl-bft/pawl/wormhole/soft"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// NewVerifier checks an identity and returns its verifier.
func NewVerifier(identity wormholeid.Identity) (wormhole.Verifier, error) {
	switch identity.Kind {
	case wormholeid.Soft:
		id, err := soft.ParseIdentity(identity.Bytes)
		if err != nil {
			return nil, err
		}
		return id, nil
	case wormholeid.TPM:
		id, err := tpm.ParseIdentity(identity.Bytes)
		if err != nil {
			return nil, err
		}
		return id, nil
	}
	return nil, fmt.Errorf("unknown kind of wormhole %q; write %s or %s", identity.Kind, wormholeid.TPM, wormholeid.Soft)
}

// CheckIdentity refuses an identity that is malformed, or would let its host cheat.
func CheckIdentity(identity wormholeid.Identity) error {
	_, err := NewVerifier(identity)
	return err
}

// LoadCluster is cluster.Load for members and commands: it also checks every
// wormhole identity that the file lists.
func LoadCluster(path string) (*cluster.Cluster, error) {
	return cluster.LoadChecked(path, CheckIdentity)
}

// HasJournal reports whether the identity is of a wormhole that keeps a journal.
func HasJournal(identity wormholeid.Identity) bool {
	v, err := NewVerifier(identity)
	return err == nil && v.Origin().Journal != wormhole.Digest{}
}

// description is how a service tells its clients the identity.
func description(id wormholeid.Identity) []byte { return append([]byte(id.Kind+":"), id.Bytes...) }

func parseDescription(b []byte) wormholeid.Identity {
	kind, identity, _ := bytes.Cut(b, []byte(":"))
	return wormholeid.Identity{Kind: wormholeid.Kind(kind), Bytes: identity}
}

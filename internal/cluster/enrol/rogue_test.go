package enrol

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// A rogue host runs Pawl's own provisioning through a connection that changes
// what the TPM is asked, and hides that in what it answers.
type rogue struct {
	tpm.Conn
	ask, hide func([]byte) []byte
}

func (r rogue) Exchange(ctx context.Context, command []byte) ([]byte, error) {
	response, err := r.Conn.Exchange(ctx, r.ask(bytes.Clone(command)))
	return r.hide(response), err
}

func unchanged(b []byte) []byte { return b }

func provisionRogue(t *testing.T, address string, ask, hide func([]byte) []byte) (tpm.Config, string, *tpm.Identity) {
	dial, err := tpm.ParseAddress(address)
	require.NoError(t, err)
	config := tpm.Config{Dial: func(ctx context.Context) (tpm.Conn, error) {
		conn, err := dial(ctx)
		return rogue{conn, ask, hide}, err
	}}
	dir := t.TempDir()
	identity, err := tpm.Provision(t.Context(), config, dir, true)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, tpm.Remove(context.Background(), config, dir)) })
	return config, dir, identity
}

func rogueFile(identity []byte) File {
	return File{Version: plainVersion, Member: 9, Addresses: []string{"127.0.0.1:7409"}, Wormhole: wormholeid.Identity{Kind: wormholeid.TPM, Bytes: identity}}
}

func refusesEndorsementHierarchy(t *testing.T, o Organiser, address string) {
	config, dir, identity := provisionRogue(t, address, func(command []byte) []byte {
		if tpm2.TPMCC(binary.BigEndian.Uint32(command[6:])) == tpm2.TPMCCCreatePrimary {
			binary.BigEndian.PutUint32(command[10:], uint32(tpm2.TPMRHEndorsement))
		}
		return command
	}, unchanged)
	w, err := tpm.Open(t.Context(), config, dir)
	require.NoError(t, err)
	key, f := cluster.NewKey(), rogueFile(identity.Bytes())
	f.Key = cluster.PeerID(cluster.PublicKey(key)).String()
	require.NoError(t, errors.Join(f.attest(t.Context(), w), w.Close()))
	f.sign(key)
	_, err = o.Challenge(f)
	wantRefusal(t, err, "owner hierarchy")
	_, err = o.Admit(nil, []File{f})
	wantRefusal(t, err, "owner hierarchy")
}

func refusesUnrestrictedKey(t *testing.T, o Organiser, address string) {
	// The type, name algorithm and attributes that start the key's public area.
	restricted, free := []byte{0, 0x23, 0, 0x0b, 0, 0x05, 0x04, 0x72}, []byte{0, 0x23, 0, 0x0b, 0, 0x04, 0x04, 0x72}
	loosen := func(b []byte) []byte { return bytes.Replace(b, restricted, free, 1) }
	var trueName, claimedName []byte
	config, dir, identity := provisionRogue(t, address, loosen, func(response []byte) []byte {
		if at := bytes.Index(response, free); at >= 0 && trueName == nil {
			public := bytes.Clone(response[at:][:binary.BigEndian.Uint16(response[at-2:])])
			trueName, claimedName = name(public), name(bytes.Replace(public, free, restricted, 1))
		}
		if trueName != nil {
			response = bytes.Replace(response, trueName, claimedName, 1)
		}
		return bytes.Replace(response, free, restricted, 1)
	})
	if trueName == nil {
		t.Fatal("the TPM made no unrestricted key")
	}

	// A host that owns up is refused at once.
	key, f := cluster.NewKey(), rogueFile(loosen(identity.Bytes()))
	f.Key = cluster.PeerID(cluster.PublicKey(key)).String()
	f.sign(key)
	_, err := o.Challenge(f)
	wantRefusal(t, err, "not restricted")

	// One that lies could forge its standing with such a key. What stops it is
	// that its TPM unwraps a challenge only for the key's true attributes.
	w, err := tpm.Open(t.Context(), config, dir)
	require.NoError(t, err)
	defer func() { require.NoError(t, w.Close()) }()
	e, err := w.Endorsement(t.Context())
	require.NoError(t, err)
	challenge, err := identity.Challenge(e.Key, o.secret(f))
	require.NoError(t, err)
	if _, err := w.Answer(t.Context(), challenge); !errors.Is(err, tpm.ErrForeignChallenge) {
		t.Errorf("got %v, want ErrForeignChallenge", err)
	}
}

func name(public []byte) []byte {
	sum := sha256.Sum256(public)
	return sum[:]
}

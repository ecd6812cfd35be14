//go:build linux

package membership

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"path/filepath"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/enrol"
	"github.com/pawl-bft/pawl/internal/cluster/wormholeid"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
	"github.com/pawl-bft/pawl/wormhole/tpm"
)

// refusals offers the runbook's organiser a fourth host that must not get in,
// whether to form a cluster or to join one. spare is a TPM of the trusted maker.
func refusals(t *testing.T, s *site, spare *swtpm.Process) {
	organise := func(t *testing.T, args ...string) *harness.Process {
		return harness.Start(t, nil, append(args, "--key", s.path(organiser, "admin.key"), "--ca", s.path(organiser, "makers.pem"))...)
	}
	refused := func(t *testing.T, f enrol.File, reason string) {
		t.Helper()
		f.Answer = make([]byte, sha256.Size)
		path := save(t, "answer.json", string(f.Bytes()))
		organise(t, "enrol", "assemble", "--writers", "all", "--out", filepath.Join(t.TempDir(), "cluster.yaml"), path).Fail(reason)
		organise(t, "member", "add", "--cluster", s.path(organiser, "cluster.yaml"), path).Fail(reason)
	}
	unchallenged := func(t *testing.T, f enrol.File, reason string) {
		t.Helper()
		organise(t, "enrol", "challenge", save(t, "member.json", string(f.Bytes()))).Fail(reason)
		refused(t, f, reason)
	}
	honest := func(*enrol.File) {}

	t.Run("unknown CA", func(t *testing.T) {
		f, _ := applicant(t, swtpmtest.NewMaker(t).Start(t), tpm2.TPMRHOwner, honest)
		unchallenged(t, f, "is not trusted")
	})
	t.Run("unrestricted key", func(t *testing.T) {
		// The type, name algorithm and attributes that start the key's public area.
		restricted, free := []byte{0, 0x23, 0, 0x0b, 0, 0x05, 0x04, 0x72}, []byte{0, 0x23, 0, 0x0b, 0, 0x04, 0x04, 0x72}
		f, _ := applicant(t, spare, tpm2.TPMRHOwner, func(f *enrol.File) { f.Wormhole.Bytes = bytes.Replace(f.Wormhole.Bytes, restricted, free, 1) })
		unchallenged(t, f, "not restricted")
	})
	t.Run("key outside the owner hierarchy", func(t *testing.T) {
		f, _ := applicant(t, spare, tpm2.TPMRHEndorsement, honest)
		unchallenged(t, f, "owner hierarchy")
	})
	t.Run("key from another TPM", func(t *testing.T) {
		certified, _ := applicant(t, spare, tpm2.TPMRHOwner, honest)
		other := swtpmtest.Start(t)
		f, dir := applicant(t, other, tpm2.TPMRHOwner, func(f *enrol.File) {
			f.EndorsementKey, f.EndorsementCertificate = certified.EndorsementKey, certified.EndorsementCertificate
		})
		challenge := organise(t, "enrol", "challenge", save(t, "member.json", string(f.Bytes()))).Succeed()
		harness.Start(t, nil, "enrol", "answer", "--tpm", other.Address(), "--dir", dir, save(t, "challenge.json", challenge)).Fail(tpm.ErrForeignChallenge.Error())
		refused(t, f, "its answer is wrong")
	})
}

// applicant makes a wormhole with its key in the given hierarchy, and returns its
// folder and a member file that is well signed after the edit.
func applicant(t *testing.T, p *swtpm.Process, hierarchy tpm2.TPMHandle, edit func(*enrol.File)) (enrol.File, string) {
	t.Helper()
	dial, err := tpm.ParseAddress(p.Address())
	require.NoError(t, err)
	dir := t.TempDir()
	identity, err := tpm.Provision(t.Context(), tpm.Config{Dial: func(ctx context.Context) (tpm.Conn, error) {
		conn, err := dial(ctx)
		return inHierarchy{conn, hierarchy}, err
	}}, dir, false)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, tpm.Remove(context.Background(), tpm.Config{Dial: dial}, dir)) })
	w, err := tpm.Open(t.Context(), tpm.Config{Dial: dial}, dir)
	require.NoError(t, err)
	defer func() { require.NoError(t, w.Close()) }()
	e, err := w.Endorsement(t.Context())
	require.NoError(t, err)

	key := cluster.NewKey()
	f := enrol.File{
		Version: 1, Member: 4, Key: cluster.PeerID(cluster.PublicKey(key)).String(), Addresses: []string{"127.0.0.1:7404"},
		Wormhole: wormholeid.Identity{Kind: wormholeid.TPM, Bytes: identity.Bytes()}, EndorsementKey: e.Key.N.Bytes(), EndorsementCertificate: e.Certificate,
	}
	edit(&f)
	var fields []byte
	for _, field := range []string{
		"pawl member file 1", fmt.Sprint(f.Member), f.Key, string(f.Wormhole.Kind), string(f.Wormhole.Bytes),
		string(f.EndorsementKey), string(f.EndorsementCertificate), f.Addresses[0],
	} {
		fields = append(binary.BigEndian.AppendUint32(fields, uint32(len(field))), field...)
	}
	claim := sha256.Sum256(fields)
	f.Signature = ed25519.Sign(key, claim[:])
	f.Standing, err = w.Standing(t.Context(), claim)
	require.NoError(t, err)
	return f, dir
}

// inHierarchy has a TPM make its primary keys in that hierarchy.
type inHierarchy struct {
	tpm.Conn
	hierarchy tpm2.TPMHandle
}

func (c inHierarchy) Exchange(ctx context.Context, command []byte) ([]byte, error) {
	if tpm2.TPMCC(binary.BigEndian.Uint32(command[6:])) == tpm2.TPMCCCreatePrimary {
		command = bytes.Clone(command)
		binary.BigEndian.PutUint32(command[10:], uint32(c.hierarchy))
	}
	return c.Conn.Exchange(ctx, command)
}

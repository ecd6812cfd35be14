//go:build linux

package upgrade

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
)

// enrolment is a blank TPM, and an organiser who trusts its maker's root and intermediate.
type enrolment struct {
	t           *testing.T
	tpm         *swtpm.Process
	issuer      *swtpmtest.Authority
	key, makers string
}

func newEnrolment(t *testing.T) *enrolment {
	t.Parallel()
	root := swtpmtest.NewRoot(t, "root")
	e := &enrolment{t: t, tpm: swtpmtest.Start(t), issuer: root.Intermediate(t, "issuer"), key: filepath.Join(t.TempDir(), "admin.key")}
	e.makers = e.save(swtpmtest.PEM(root.DER, e.issuer.DER))
	released.start(t, "key", "new", e.key).Succeed()
	return e
}

func (e *enrolment) save(content string) string {
	path := filepath.Join(e.t.TempDir(), "file")
	require.NoError(e.t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func (e *enrolment) certify(template tpm2.TPMTPublic) {
	swtpmtest.Store(e.t, e.tpm, swtpmtest.CertificateIndex, e.issuer.Endorse(e.t, swtpmtest.EndorsementKey(e.t, e.tpm, template)))
}

// create returns the node's folder.
func (e *enrolment) create(host program, flags ...string) string {
	e.t.Helper()
	node := filepath.Join(e.t.TempDir(), "node")
	args := []string{"enrol", "create", "--dir", node, "--member", "1", "--address", "127.0.0.1:7400", "--tpm", e.tpm.Address()}
	host.start(e.t, append(args, flags...)...).Succeed()
	return node
}

func (e *enrolment) challenge(organiser program, node string) *harness.Process {
	return organiser.start(e.t, "enrol", "challenge", "--key", e.key, "--ca", e.makers, filepath.Join(node, "member.json"))
}

// admit runs the steps that follow create.
func (e *enrolment) admit(host, organiser program, node string) {
	e.t.Helper()
	challenge := e.save(e.challenge(organiser, node).Succeed())
	answer := e.save(host.start(e.t, "enrol", "answer", "--config", filepath.Join(node, "node.yaml"), challenge).Succeed())
	organiser.start(e.t, "enrol", "assemble", "--key", e.key, "--ca", e.makers, "--writers", "all",
		"--out", filepath.Join(e.t.TempDir(), "cluster.yaml"), answer).Succeed()
}

func TestEnrolmentAcrossReleases(t *testing.T) {
	e := newEnrolment(t)
	e.certify(tpm2.RSAEKTemplate)
	// A chain that is not the certificate's must not change the member file's version.
	swtpmtest.Store(t, e.tpm, swtpmtest.ChainIndex, e.issuer.Intermediate(t, "for another key").DER)
	e.admit(current, released, e.create(current))

	node := e.create(released)
	e.admit(released, current, node)
	// The host upgrades between create and answer.
	e.admit(current, current, node)
}

func TestIntermediatesAcrossReleases(t *testing.T) {
	e := newEnrolment(t)
	e.certify(tpm2.RSAEKTemplate)
	swtpmtest.Store(t, e.tpm, swtpmtest.ChainIndex, e.issuer.DER)
	node := e.create(current)
	e.challenge(released, node).Fail("unknown field")

	// The two ways out that docs/upgrading.md gives.
	e.admit(current, current, node)
	e.admit(current, released, e.create(current, "--no-intermediates"))
}

func TestNonceAcrossReleases(t *testing.T) {
	e := newEnrolment(t)
	unique := make([]byte, 256)
	nonce := unique[:copy(unique, "a maker's nonce")]
	template := tpm2.RSAEKTemplate
	template.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgRSA, &tpm2.TPM2BPublicKeyRSA{Buffer: unique})
	e.certify(template)
	swtpmtest.Store(t, e.tpm, swtpmtest.NonceIndex, nonce)

	e.challenge(current, e.create(released)).Fail("enrol again with this release")
	node := e.create(current)
	e.admit(current, current, node)
	e.admit(current, released, node)
}

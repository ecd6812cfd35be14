//go:build linux

package accidents_test

import (
	"bytes"
	"crypto"
	"crypto/sha512"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/cluster/enrol"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
)

// enrolment is a blank TPM, its maker, and an organiser who trusts that maker's root.
type enrolment struct {
	t       *testing.T
	tpm     *swtpm.Process
	root    *swtpmtest.Authority
	key, ca string
	members int
}

func newEnrolment(t *testing.T) *enrolment {
	t.Parallel()
	e := &enrolment{t: t, tpm: swtpmtest.Start(t), root: swtpmtest.NewRoot(t, "Maker's Root"), key: filepath.Join(t.TempDir(), "admin.key")}
	e.ca = write(t, "makers.pem", swtpmtest.PEM(e.root.DER))
	harness.Must(t, "key", "new", e.key)
	return e
}

func (e *enrolment) store(index tpm2.TPMHandle, content []byte) {
	swtpmtest.Store(e.t, e.tpm, index, content)
}

func (e *enrolment) derive(template tpm2.TPMTPublic) crypto.PublicKey {
	return swtpmtest.EndorsementKey(e.t, e.tpm, template)
}

// certify stores the root's certificate for the template's key.
func (e *enrolment) certify(template tpm2.TPMTPublic, quirks ...swtpmtest.Quirk) {
	e.store(swtpmtest.CertificateIndex, e.root.Endorse(e.t, e.derive(template), quirks...))
}

// tryCreate starts to make the next member, and returns its folder too.
func (e *enrolment) tryCreate(flags ...string) (*harness.Process, string) {
	e.members++
	dir := filepath.Join(e.t.TempDir(), "node")
	return harness.Start(e.t, nil, append([]string{
		"enrol", "create", "--dir", dir, "--tpm", e.tpm.Address(),
		"--member", fmt.Sprint(e.members), "--address", fmt.Sprint("127.0.0.1:", 7400+e.members),
	}, flags...)...), dir
}

// create returns the path of a new member's file.
func (e *enrolment) create(flags ...string) string {
	e.t.Helper()
	p, dir := e.tryCreate(flags...)
	p.Succeed()
	return filepath.Join(dir, enrol.MemberFile)
}

// refuseCreate requires a refusal that leaves the TPM and the disk as they were.
func (e *enrolment) refuseCreate(flags []string, phrases ...string) {
	e.t.Helper()
	before := swtpmtest.Handles(e.t, e.tpm)
	p, dir := e.tryCreate(flags...)
	p.Fail(phrases...)
	if after := swtpmtest.Handles(e.t, e.tpm); !slices.Equal(before, after) {
		e.t.Errorf("the TPM held %#x, and now holds %#x", before, after)
	}
	if _, err := os.Stat(dir); err == nil {
		e.t.Errorf("%s was made", dir)
	}
}

func (e *enrolment) organise(args ...string) *harness.Process {
	return harness.Start(e.t, nil, append(args, "--key", e.key, "--ca", e.ca)...)
}

// answer takes a member file through its challenge, and returns the path of the answer.
func (e *enrolment) answer(member string, flags ...string) string {
	e.t.Helper()
	challenge := write(e.t, "challenge.json", e.organise(append([]string{"enrol", "challenge", member}, flags...)...).Succeed())
	node := filepath.Join(filepath.Dir(member), enrol.NodeFile)
	return write(e.t, "answer.json", harness.Must(e.t, "enrol", "answer", "--config", node, challenge))
}

func (e *enrolment) assemble(args ...string) *harness.Process {
	return e.organise(append([]string{"enrol", "assemble", "--writers", "all", "--out", filepath.Join(e.t.TempDir(), "cluster.yaml")}, args...)...)
}

// admit requires that the member gets in as attested, and returns its file.
func (e *enrolment) admit(member string) enrol.File {
	e.t.Helper()
	p := e.assemble(e.answer(member))
	p.Succeed()
	if !strings.Contains(p.Stderr(), "tpm, attested") {
		e.t.Errorf("the member is not attested:\n%s", p.Stderr())
	}
	return require.Value(enrol.Load(member))
}

func withNonce(template tpm2.TPMTPublic, nonce []byte) tpm2.TPMTPublic {
	unique := make([]byte, 256)
	copy(unique, nonce)
	template.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgRSA, &tpm2.TPM2BPublicKeyRSA{Buffer: unique})
	return template
}

// strongTemplate has SHA-384 and AES-256, and the standard policy under that hash.
func strongTemplate() tpm2.TPMTPublic {
	template := tpm2.RSAEKTemplate
	template.NameAlg = tpm2.TPMAlgSHA384
	step := binary.BigEndian.AppendUint32(make([]byte, sha512.Size384), uint32(tpm2.TPMCCPolicySecret))
	named := sha512.Sum384(binary.BigEndian.AppendUint32(step, uint32(tpm2.TPMRHEndorsement)))
	policy := sha512.Sum384(named[:])
	template.AuthPolicy.Buffer = policy[:]
	parameters := *require.Value(template.Parameters.RSADetail())
	parameters.Symmetric.KeyBits = tpm2.NewTPMUSymKeyBits(tpm2.TPMAlgAES, tpm2.TPMKeyBits(256))
	template.Parameters = tpm2.NewTPMUPublicParms(tpm2.TPMAlgRSA, &parameters)
	return template
}

func TestIntermediatesInTheTPM(t *testing.T) {
	e := newEnrolment(t)
	rom := e.root.Intermediate(t, "ROM CA")
	kernel := rom.Intermediate(t, "Kernel CA", swtpmtest.WithSerial(0, 0, 3))
	issuer := kernel.Intermediate(t, "PTT CA")
	unrelated := e.root.Intermediate(t, "ECC CA")
	e.store(swtpmtest.CertificateIndex, issuer.Endorse(t, e.derive(tpm2.RSAEKTemplate)))

	// Each certificate is longer than an index, so each straddles two.
	padding := bytes.Repeat([]byte{0xff}, 70)
	index := swtpmtest.ChainIndex
	for part := range slices.Chunk(slices.Concat(kernel.DER, unrelated.DER, padding, issuer.DER, e.root.DER, rom.DER, make([]byte, 40)), 300) {
		e.store(index, part)
		index++
	}
	member := e.create()
	f := e.admit(member)
	if want := [][]byte{issuer.DER, kernel.DER, rom.DER}; f.Version != 2 || !slices.EqualFunc(f.Intermediates, want, bytes.Equal) {
		t.Errorf("the file has version %d and %d intermediates, want version 2 and the three issuers in order", f.Version, len(f.Intermediates))
	}

	// The TPM stores its maker's root too, which must count for nothing.
	e.ca = write(t, "makers.pem", swtpmtest.PEM(swtpmtest.NewRoot(t, "Another Root").DER))
	e.organise("enrol", "challenge", member).Fail("is not trusted", `"CN=Maker's Root"`)
}

func TestNonceAndTemplateInTheTPM(t *testing.T) {
	nonce := []byte("a maker's nonce")
	withPassword := tpm2.RSAEKTemplate
	withPassword.ObjectAttributes.UserWithAuth, withPassword.AuthPolicy.Buffer = true, nil
	for name, c := range map[string]struct {
		template, nonce []byte
		certified       tpm2.TPMTPublic
		version         int
	}{
		"a nonce":                           {nil, nonce, withNonce(tpm2.RSAEKTemplate, nonce), 1},
		"a padded template":                 {append(tpm2.Marshal(withPassword), 0xff, 0xff), nil, withPassword, 1},
		"both, with other algorithms":       {tpm2.Marshal(strongTemplate()), nonce, withNonce(strongTemplate(), nonce), 2},
		"both, and the standard key's cert": {tpm2.Marshal(strongTemplate()), nonce, tpm2.RSAEKTemplate, 1},
		"junk, and the standard key's cert": {[]byte("junk"), nil, tpm2.RSAEKTemplate, 1},
	} {
		t.Run(name, func(t *testing.T) {
			e := newEnrolment(t)
			e.store(swtpmtest.TemplateIndex, c.template)
			e.store(swtpmtest.NonceIndex, c.nonce)
			e.certify(c.certified)
			if f := e.admit(e.create()); f.Version != c.version {
				t.Errorf("the member file has version %d, want %d", f.Version, c.version)
			}
		})
	}
}

func TestAnotherNonceMakesNoSecondTPM(t *testing.T) {
	e := newEnrolment(t)
	e.certify(tpm2.RSAEKTemplate)
	first := e.answer(e.create())
	e.store(swtpmtest.NonceIndex, []byte("the host's nonce"))
	e.assemble(first, e.answer(e.create())).Fail("on one TPM")
	e.store(swtpmtest.CertificateIndex, nil)
	e.assemble(first, "--unattested", e.create()).Fail("on one TPM")
}

func TestCertificateForAnotherKey(t *testing.T) {
	e := newEnrolment(t)
	loose := tpm2.RSAEKTemplate
	loose.ObjectAttributes.FixedTPM, loose.ObjectAttributes.FixedParent = false, false
	foreign := e.root.Endorse(t, e.derive(loose))
	e.refuseCreate([]string{"--endorsement-certificate", write(t, "foreign.der", string(foreign))}, "the given certificate is not for this TPM")
	e.store(swtpmtest.CertificateIndex, foreign)
	e.refuseCreate(nil, "the certificate in the TPM is not for this TPM", "--endorsement-certificate", "--unattested")

	// Templates that lead nowhere: one that Pawl refuses, and one that the TPM does.
	e.store(swtpmtest.TemplateIndex, tpm2.Marshal(loose))
	e.refuseCreate(nil, "can exist outside the TPM")
	shortPolicy := tpm2.RSAEKTemplate
	shortPolicy.AuthPolicy.Buffer = []byte{1}
	e.store(swtpmtest.TemplateIndex, tpm2.Marshal(shortPolicy))
	e.refuseCreate(nil, "the TPM refuses it")

	// Both fixes that the refusal names work. The file has the issuer first.
	e.assemble("--unattested", e.create("--unattested")).Succeed()
	issuer := e.root.Intermediate(t, "Issuer")
	right := issuer.Endorse(t, e.derive(tpm2.RSAEKTemplate))
	given := write(t, "right.pem", swtpmtest.PEM(issuer.DER, right))
	e.admit(e.create("--endorsement-certificate", given))

	// The same two work for a stored certificate that is an empty sequence.
	e.store(swtpmtest.CertificateIndex, []byte{0x30, 0})
	e.refuseCreate(nil, "the endorsement certificate in the TPM is malformed", "--endorsement-certificate", "--unattested")
	e.create("--unattested")
	e.create("--endorsement-certificate", given)
}

func TestCertificatesWithQuirks(t *testing.T) {
	e := newEnrolment(t)
	e.root = swtpmtest.NewRoot(t, "Odd Root", swtpmtest.WithSerial(0, 0, 0, 5))
	cutShort := swtpmtest.NewRoot(t, "Cut Short").DER[:200]
	e.ca = write(t, "makers.pem", swtpmtest.PEM(cutShort, e.root.DER))
	padded := append(e.root.Endorse(t, e.derive(tpm2.RSAEKTemplate), swtpmtest.WithSerial(0, 0, 9)), bytes.Repeat([]byte{0x11}, 192)...)
	e.admit(e.create("--endorsement-certificate", write(t, "ek.bin", string(padded))))

	e.store(swtpmtest.CertificateIndex, padded)
	p := e.organise("enrol", "challenge", e.create())
	p.Succeed()
	if want := fmt.Sprintf("Skipped %q, line 1: ", e.ca); !strings.HasPrefix(p.Stderr(), want) {
		t.Errorf("got %q, want it to start with %q", p.Stderr(), want)
	}
}

func TestExpiredCertificate(t *testing.T) {
	e := newEnrolment(t)
	e.certify(tpm2.RSAEKTemplate, swtpmtest.Expired)
	refusal := []string{"has expired", "2020-01-01", "--accept-expired"}
	c := single(t)
	c.Start()
	e.key, e.members = filepath.Join(c.Dir, "admin.key"), 1

	member := e.create()
	e.organise("enrol", "challenge", member).Fail(refusal...)
	answer := e.answer(member, "--accept-expired")
	e.assemble(answer).Fail(refusal...)
	e.assemble(answer, "--accept-expired").Succeed()
	for _, change := range []string{"add", "replace"} {
		e.organise("member", change, "--cluster", c.File, answer).Fail(refusal...)
	}
	proposal := filepath.Join(t.TempDir(), "proposal")
	e.organise("member", "add", "--cluster", c.File, answer, "--accept-expired", "--propose", proposal).Succeed()
}

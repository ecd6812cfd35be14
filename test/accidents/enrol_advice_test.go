//go:build linux

package accidents_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"

	"github.com/pawl-bft/pawl/internal/cluster/enrol"
	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
)

// Each test here meets refusals of enrolment, and does what they say.

func TestAdviceForATPMWithoutACertificate(t *testing.T) {
	e := newEnrolment(t)
	p, dir := e.tryCreate()
	p.Succeed()
	if !strings.Contains(p.Stderr(), "only with --unattested") {
		t.Errorf("create does not say how to get in:\n%s", p.Stderr())
	}
	bare := filepath.Join(dir, enrol.MemberFile)
	e.organise("enrol", "challenge", bare).Fail("has no endorsement certificate", "enrol with one from the maker", "admit it as unattested")
	e.assemble("--unattested", bare).Succeed()

	// The host fetches three wrong files before the right one.
	given := func(content []byte) []string {
		return []string{"--endorsement-certificate", write(t, "ek.crt", string(content))}
	}
	e.refuseCreate(given([]byte("<html>Not found</html>")), "give one in PEM or DER")
	curve := require.Value(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)).Public()
	e.refuseCreate(given(e.root.Endorse(t, curve)), "Skipped", "holds no certificate for an RSA endorsement key")
	key := e.derive(tpm2.RSAEKTemplate)
	forSigning := e.root.Endorse(t, key, func(d *swtpmtest.Draft) { d.KeyUsage = x509.KeyUsageDigitalSignature })
	e.organise("enrol", "challenge", e.create(given(forSigning)...)).Fail("enrol with the right one")
	right := given(e.root.Endorse(t, key))

	for flag, advice := range map[string]string{"--unattested": "leave out one or the other", "--tpm=soft": "leave it out, or name a TPM"} {
		p, _ := e.tryCreate(right[0], right[1], flag)
		if r := p.Wait(); r.Code != 2 || !strings.Contains(r.Stderr, advice) {
			t.Errorf("with %s: exit status %d, want 2 and %q:\n%s", flag, r.Code, advice, r.Stderr)
		}
	}
	e.admit(e.create(right...))
}

func TestAdviceForAMissingIssuer(t *testing.T) {
	e := newEnrolment(t)
	issuer := e.root.Intermediate(t, "Large CA", func(d *swtpmtest.Draft) {
		d.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 2, 3}, Value: make([]byte, 8<<10)}}
	})
	given := write(t, "ek.pem", swtpmtest.PEM(issuer.Endorse(t, e.derive(tpm2.RSAEKTemplate)), issuer.DER))
	e.refuseCreate([]string{"--endorsement-certificate", given}, "--no-intermediates", "add them to --ca")
	member := e.create("--endorsement-certificate", given, "--no-intermediates")

	e.organise("enrol", "challenge", member).Fail("is not trusted", `"CN=Large CA"`, "add it to --ca", "admit it as unattested")
	e.assemble("--unattested", member).Succeed()
	e.ca = write(t, "makers.pem", swtpmtest.PEM(e.root.DER, issuer.DER))
	e.admit(member)
}

func TestAdviceForAKeyWithAnUnusualPolicy(t *testing.T) {
	e := newEnrolment(t)
	unusual := tpm2.RSAEKTemplate
	unusual.AuthPolicy.Buffer = make([]byte, len(unusual.AuthPolicy.Buffer))
	e.store(swtpmtest.TemplateIndex, tpm2.Marshal(unusual))
	e.certify(unusual)
	e.refuseCreate(nil, "policy", "--endorsement-certificate", "--unattested")

	e.assemble("--unattested", e.create("--unattested")).Succeed()
	standard := write(t, "standard.der", string(e.root.Endorse(t, e.derive(tpm2.RSAEKTemplate))))
	e.admit(e.create("--endorsement-certificate", standard))
}

func TestAdviceForFilesThatWereMixedUp(t *testing.T) {
	e := newEnrolment(t)
	e.certify(tpm2.RSAEKTemplate)
	member, other := e.create(), e.create()
	node := filepath.Join(filepath.Dir(member), enrol.NodeFile)
	answer := func(challenge string) *harness.Process {
		return harness.Start(t, nil, "enrol", "answer", "--config", node, write(t, "challenge.json", challenge))
	}
	text := string(require.Value(os.ReadFile(member)))
	if r := harness.Start(t, nil, "enrol", "challenge", member, "--key", e.key).Wait(); r.Code != 2 || !strings.Contains(r.Stderr, "give --ca FILE") {
		t.Errorf("without --ca: exit status %d:\n%s", r.Code, r.Stderr)
	}
	challenge := e.organise("enrol", "challenge", member).Succeed()
	foreign := e.organise("enrol", "challenge", other).Succeed()
	with := func(secret []byte) string {
		f := require.Value(enrol.Load(member))
		f.Challenge = secret
		return string(f.Bytes())
	}
	foreignSecret := require.Value(enrol.Load(write(t, "foreign.json", foreign))).Challenge

	// All of these ask for the challenge as the organiser wrote it for this host.
	for advice, wrong := range map[string]string{
		`use the one that "pawl enrol challenge" wrote`:   text,
		"ask the organiser for this host's":               foreign,
		"one made from this host's member file":           with(foreignSecret),
		"copy it again from the organiser":                with(foreignSecret[:20]),
		"changed after its host signed it; copy it again": strings.Replace(challenge, "7401", "7409", 1),
		"where its fields call for 1; copy it again":      strings.Replace(challenge, `"version": 1`, `"version": 2`, 1),
		`use one that "pawl enrol" wrote`:                 challenge[:100],
		"keep one member to a file":                       challenge + foreign,
	} {
		answer(wrong).Fail(advice)
	}
	e.assemble(member).Fail(`send its host the output of "pawl enrol challenge"`)
	answered := write(t, "answer.json", answer(challenge).Succeed())
	e.assemble(answered).Succeed()

	e.key = filepath.Join(t.TempDir(), "another.key")
	harness.Must(t, "key", "new", e.key)
	e.assemble(answered).Fail("challenge it again with the key that you assemble with")
	e.admit(member)
}

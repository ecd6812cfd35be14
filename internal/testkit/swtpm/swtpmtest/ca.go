package swtpmtest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
)

// Maker plays a manufacturer of TPMs, with a certificate authority of its own.
type Maker struct{ dir string }

// NewMaker prepares a maker. Its keys are made with its first TPM.
func NewMaker(t testing.TB) Maker {
	t.Helper()
	require(t, "swtpm_setup")
	require(t, "swtpm_localca")
	tool, _ := exec.LookPath("swtpm_localca")
	m := Maker{t.TempDir()}
	for name, content := range map[string]string{
		"ca.options": "",
		"ca.conf":    fmt.Sprintf("statedir = %[1]s\nsigningkey = %[1]s/key.pem\nissuercert = %[1]s/issuer.pem\ncertserial = %[1]s/serial\n", m.dir),
		"setup.conf": fmt.Sprintf("create_certs_tool = %s\ncreate_certs_tool_config = %[2]s/ca.conf\ncreate_certs_tool_options = %[2]s/ca.options\n", tool, m.dir),
	} {
		if err := os.WriteFile(filepath.Join(m.dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return m
}

// Start runs a fresh TPM with an endorsement certificate until the test ends.
func (m Maker) Start(t testing.TB) *swtpm.Process {
	t.Helper()
	return start(t, swtpm.Start, filepath.Dir(m.Make(t)))
}

// Make returns the state file of a fresh TPM with an endorsement certificate.
func (m Maker) Make(t testing.TB) string {
	t.Helper()
	state := filepath.Join(t.TempDir(), swtpm.StateName)
	setup := exec.CommandContext(t.Context(), "swtpm_setup", "--tpm2", "--create-ek-cert",
		"--config", filepath.Join(m.dir, "setup.conf"), "--tpmstate", "file://"+state)
	if output, err := setup.CombinedOutput(); err != nil {
		t.Fatalf("swtpm_setup: %v\n%s", err, output)
	}
	return state
}

// Certificates returns the maker's root and issuer in PEM, once it has made a TPM.
func (m Maker) Certificates(t testing.TB) (pem []byte) {
	t.Helper()
	for _, name := range []string{"swtpm-localca-rootca-cert.pem", "issuer.pem"} {
		b, err := os.ReadFile(filepath.Join(m.dir, name))
		if err != nil {
			t.Fatal(err)
		}
		pem = append(pem, b...)
	}
	return pem
}

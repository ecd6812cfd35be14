package ekcert

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
)

var rsaKey = sync.OnceValue(func() *rsa.PublicKey { return &require.Value(rsa.GenerateKey(rand.Reader, 2048)).PublicKey })

func parseAll(encoded ...[]byte) (certificates []*x509.Certificate) {
	for _, b := range encoded {
		certificates = append(certificates, require.Value(Parse(b)))
	}
	return certificates
}

func wantCertificates(t *testing.T, got []*x509.Certificate, want ...[]byte) {
	t.Helper()
	if !slices.EqualFunc(got, want, func(c *x509.Certificate, b []byte) bool { return bytes.Equal(c.Raw, b) }) {
		t.Errorf("got %d certificates, which are not the %d expected", len(got), len(want))
	}
}

func load(t *testing.T, content string) ([]*x509.Certificate, []string, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "makers")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	return Load(path)
}

func TestLoadsAsMakersIssueAndPeopleSave(t *testing.T) {
	root := swtpmtest.NewRoot(t, "root", swtpmtest.WithSerial(0, 0, 0, 5))
	a, b := root.DER, root.Endorse(t, rsaKey(), swtpmtest.WithSerial(0xe9, 1))
	bundle := swtpmtest.PEM(a, b)
	padding := strings.Repeat("\x11", 100) + strings.Repeat("\xff", 50) + "\x00\x00"
	for name, content := range map[string]string{
		"PEM":              bundle,
		"comments":         "# Makers\n\nsubject=root\n" + bundle + "# end",
		"CRLF":             strings.ReplaceAll(bundle, "\n", "\r\n"),
		"CR":               "# Makers\r" + strings.ReplaceAll(bundle, "\n", "\r"),
		"UTF-16":           require.Value(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(bundle)),
		"two BOMs":         "\ufeff" + swtpmtest.PEM(a) + "\ufeff" + swtpmtest.PEM(b),
		"Latin-1 comment":  "# M\xfcnchen\n" + bundle,
		"indented":         "  " + strings.ReplaceAll(bundle, "\n", " \n\t"),
		"no line ends":     strings.ReplaceAll(bundle, "\n", ""),
		"padding in PEM":   swtpmtest.PEM(slices.Concat(a, []byte(padding)), b),
		"DER":              string(a) + string(b),
		"padded DER":       string(a) + padding + string(b) + padding,
		"header of an NV":  "\x10\x01\x00\x04\x64\x10\x02" + string(a) + string(b),
		"DER and then PEM": string(a) + swtpmtest.PEM(b),
	} {
		t.Run(name, func(t *testing.T) {
			got, skipped, err := load(t, content)
			require.NoError(t, err)
			wantCertificates(t, got, a, b)
			if len(skipped) > 0 {
				t.Errorf("skipped %q", skipped)
			}
		})
	}
}

func TestSkipsByName(t *testing.T) {
	root, other := swtpmtest.NewRoot(t, "root\x1b[2J"), swtpmtest.NewRoot(t, "other")
	// TPM 1.2 marks its keys as RSAES-OAEP, whose identifier differs in the last byte.
	rsaEncryption := []byte{0x2a, 0x86, 0x48, 0x86, 0xf7, 0x0d, 1, 1, 1}
	old := bytes.Replace(root.Endorse(t, rsaKey()), rsaEncryption, append(rsaEncryption[:8:8], 7), 1)
	ecc := root.Endorse(t, require.Value(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)).Public(), swtpmtest.WithSerial(0x42))
	block := swtpmtest.PEM(other.DER)
	for _, c := range []struct{ content, want string }{
		{swtpmtest.PEM(old), "TPM 1.2"},
		{swtpmtest.PEM(ecc), `line 2: certificate 42 of "CN=root\x1b[2J" is neither`},
		{swtpmtest.PEM(other.DER[:200]), "line 2: the block does not hold a whole certificate"},
		{string(other.DER[:150]), "byte 1: what starts there is not a whole certificate"},
		{block[:200], "line 2: the certificate has no END line"},
		{block[:100] + "!" + block[100:], "line 2: the certificate's base64 is damaged"},
		{"# " + block, "line 2: the block is commented out"},
		{strings.ReplaceAll(block, "CERTIFICATE", "X509 CRL"), `line 2: the block is a "X509 CRL"`},
	} {
		got, skipped, err := load(t, "\n"+c.content+"\n"+swtpmtest.PEM(root.DER))
		require.NoError(t, err)
		wantCertificates(t, got, root.DER)
		if len(skipped) != 1 || !strings.Contains(skipped[0], c.want) {
			t.Errorf("skipped %q, want one line with %q", skipped, c.want)
		}
	}
}

func TestRefusesOtherFiles(t *testing.T) {
	for content, want := range map[string]string{
		"":                                     "it holds none",
		"<html>Not found</html>":               "it holds none",
		"-----BEGIN CERTIFICATE-----\nMIIB":    "line 1: the certificate has no END line",
		strings.Repeat(pemBegin, maxItems+100): "over 10000 items",
	} {
		_, _, err := load(t, content)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestTrustsNothingInsideACertificate(t *testing.T) {
	hidden := swtpmtest.NewRoot(t, "hidden").DER
	carrier := swtpmtest.NewRoot(t, "carrier", func(d *swtpmtest.Draft) {
		value := slices.Concat(hidden, []byte("\n"+swtpmtest.PEM(hidden)))
		d.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 2, 3}, Value: value}}
	}).DER
	got, _, err := load(t, string(carrier))
	require.NoError(t, err)
	wantCertificates(t, got, carrier)
}

func TestTrust(t *testing.T) {
	root := swtpmtest.NewRoot(t, "root", swtpmtest.WithSerial(0, 0, 1))
	middle := root.Intermediate(t, "middle", swtpmtest.WithSerial(0x80, 2))
	lapsed := root.Intermediate(t, "lapsed", swtpmtest.Expired)
	leaf := root.Intermediate(t, "leaf", func(d *swtpmtest.Draft) { d.IsCA = false })
	impostor := swtpmtest.NewRoot(t, "root")
	key := rsaKey()

	zeros := middle.Endorse(t, key, swtpmtest.WithSerial(0, 0, 0, 7))
	mended, _, _ := mendSerial(zeros)
	for name, c := range map[string]struct {
		// chain is the certificate, and then what its host brings.
		chain           [][]byte
		strict, lenient error
	}{
		"odd serial numbers":        {chain: [][]byte{zeros, middle.DER}},
		"no extended usage":         {chain: [][]byte{root.Endorse(t, key, func(d *swtpmtest.Draft) { d.UnknownExtKeyUsage = nil })}},
		"a serial in another form":  {[][]byte{mended, middle.DER}, ErrUntrusted, ErrUntrusted},
		"a changed serial":          {[][]byte{bytes.Replace(zeros, []byte{2, 4, 0, 0, 0, 7}, []byte{2, 4, 0, 0, 0, 8}, 1), middle.DER}, ErrUntrusted, ErrUntrusted},
		"a missing intermediate":    {[][]byte{zeros}, ErrUntrusted, ErrUntrusted},
		"the host's own root":       {[][]byte{impostor.Endorse(t, key), impostor.DER}, ErrUntrusted, ErrUntrusted},
		"an issuer that is no CA":   {[][]byte{leaf.Endorse(t, key), leaf.DER}, ErrUntrusted, ErrUntrusted},
		"expired":                   {[][]byte{root.Endorse(t, key, swtpmtest.Expired)}, ErrExpired, nil},
		"an expired issuer":         {[][]byte{lapsed.Endorse(t, key), lapsed.DER}, ErrExpired, nil},
		"expired, and not trusted":  {[][]byte{impostor.Endorse(t, key, swtpmtest.Expired)}, ErrUntrusted, ErrUntrusted},
		"not valid yet":             {[][]byte{root.Endorse(t, key, func(d *swtpmtest.Draft) { d.NotBefore = time.Now().AddDate(1, 0, 0) })}, ErrEarly, ErrEarly},
		"a signing key":             {[][]byte{root.Endorse(t, key, func(d *swtpmtest.Draft) { d.KeyUsage = x509.KeyUsageDigitalSignature })}, ErrNotEndorsement, ErrNotEndorsement},
		"a web server of the maker": {[][]byte{middle.Endorse(t, key, forServer), middle.DER}, ErrNotEndorsement, ErrNotEndorsement},
	} {
		t.Run(name, func(t *testing.T) {
			chain := parseAll(c.chain...)
			for accept, want := range map[bool]error{false: c.strict, true: c.lenient} {
				got, err := Trust{Makers: parseAll(root.DER), AcceptExpired: accept}.Key(chain[0], chain[1:])
				if !errors.Is(err, want) || err == nil && !got.Equal(key) {
					t.Errorf("with AcceptExpired %t: got %v, want %v", accept, err, want)
				}
			}
		})
	}
}

func forServer(d *swtpmtest.Draft) {
	d.UnknownExtKeyUsage, d.ExtKeyUsage = nil, []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
}

func TestIssuers(t *testing.T) {
	root := swtpmtest.NewRoot(t, "root")
	upper := root.Intermediate(t, "upper")
	lower, namesake := upper.Intermediate(t, "lower"), upper.Intermediate(t, "lower")
	candidates := parseAll(root.DER, namesake.DER, upper.DER, lower.DER)
	wantCertificates(t, Issuers(parseAll(lower.Endorse(t, rsaKey()))[0], candidates), lower.DER, upper.DER)

	for range MaxIntermediates {
		lower = lower.Intermediate(t, "deeper")
		candidates = append(candidates, parseAll(lower.DER)...)
	}
	if got := Issuers(parseAll(lower.Endorse(t, rsaKey()))[0], candidates); len(got) != MaxIntermediates {
		t.Errorf("got %d issuers, want the limit of %d", len(got), MaxIntermediates)
	}
}

// FuzzScan checks that no bytes make a trusted certificate but those that were signed.
func FuzzScan(f *testing.F) {
	root := swtpmtest.NewRoot(f, "root")
	signed := root.Endorse(f, rsaKey(), swtpmtest.WithSerial(0, 0, 1))
	f.Add(signed)
	f.Add([]byte(swtpmtest.PEM(signed)))
	trust, body := Trust{Makers: parseAll(root.DER)}, parseAll(signed)[0].RawTBSCertificate
	f.Fuzz(func(t *testing.T, b []byte) {
		found := Split(b)
		for _, c := range found {
			_, err := trust.Key(c, found)
			if err == nil && !bytes.Equal(c.RawTBSCertificate, body) {
				t.Fatalf("trusted %x", c.Raw)
			}
		}
	})
}

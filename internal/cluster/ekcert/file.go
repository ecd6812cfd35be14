package ekcert

import (
	"bytes"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"

	"github.com/pawl-bft/pawl/internal/cluster/config"
)

const (
	// maxFile is thirty times the size of all that makers are known to publish.
	maxFile = 16 << 20
	// maxItems bounds the work and the messages that one file can cause.
	maxItems = 10_000
)

// item is something in a file that is meant as a certificate, or as a PEM block.
type item struct {
	// place is its line, or its offset if it is binary.
	place       string
	certificate *x509.Certificate
	err         error
}

// Load reads a file of certificates in PEM, DER or both. It returns those of makers
// and of RSA endorsement keys. For each other item, skipped has a line that names
// it and says why. A file in which nothing even parses is an error.
func Load(path string) (certificates []*x509.Certificate, skipped []string, err error) {
	b, err := readFile(path)
	if err != nil {
		return nil, nil, err
	}
	items := scan(b)
	if len(items) > maxItems {
		return nil, nil, fmt.Errorf("%s holds over %d items; check that this is the right file", path, maxItems)
	}
	parsed := false
	for _, it := range items {
		if it.err == nil {
			parsed = true
			it.err = checkKind(it.certificate)
		}
		if it.err != nil {
			skipped = append(skipped, fmt.Sprintf("%q, %s: %v", path, it.place, it.err))
			continue
		}
		certificates = append(certificates, it.certificate)
	}
	if !parsed {
		cause := "it holds none"
		if len(items) > 0 {
			cause = fmt.Sprintf("%s: %v", items[0].place, items[0].err)
		}
		return nil, nil, fmt.Errorf("%s is not a file of certificates (%s); give one in PEM or DER", path, cause)
	}
	return certificates, skipped, nil
}

// Split returns the certificates among the bytes that a TPM stores.
func Split(b []byte) (certificates []*x509.Certificate) {
	for _, it := range scan(b) {
		if it.err == nil {
			certificates = append(certificates, it.certificate)
		}
	}
	return certificates
}

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	b, err := io.ReadAll(io.LimitReader(file, maxFile+1))
	if err != nil {
		return nil, err
	}
	if len(b) > maxFile {
		return nil, fmt.Errorf("%s is larger than %d MiB; check that this is the right file", path, maxFile>>20)
	}
	text, err := config.DecodeText(b)
	if err == nil && strings.Contains(text, pemBegin) {
		return []byte(text), nil
	}
	return b, nil
}

func checkKind(c *x509.Certificate) error {
	_, isRSA := c.PublicKey.(*rsa.PublicKey)
	// Before version 3 a certificate could not say that it is an authority's.
	authority := c.IsCA || c.Version < 3
	switch {
	case c.PublicKey == nil:
		return fmt.Errorf("%s has a key of an unknown kind, such as TPM 1.2 uses", describe(c))
	case !isRSA && !authority:
		return fmt.Errorf("%s is neither a maker's nor for an RSA key", describe(c))
	default:
		return nil
	}
}

// describe names a certificate. That of an endorsement key mostly has no subject.
func describe(c *x509.Certificate) string {
	if subject := c.Subject.String(); subject != "" {
		return fmt.Sprintf("certificate %q", subject)
	}
	return fmt.Sprintf("certificate %x of %q", c.SerialNumber, c.Issuer)
}

const pemBegin = "-----BEGIN "

var pemOpening = regexp.MustCompile(`^` + pemBegin + `([A-Z0-9 #.]{1,40})-----`)

// longSequence is how every certificate starts: its tag, and a length of two bytes.
var longSequence = []byte{0x30, 0x82}

// scan finds the items in b, and stops after one more than maxItems. What lies
// between them is comment, padding or a TPM's header.
//
// It goes once from left to right and steps over each item whole. Searching for PEM
// first would find a block that somebody has put inside a certificate, and trust it.
func scan(b []byte) (items []item) {
	line, inComment := 1, false
	// inDamage is set within a certificate that is cut short, whose parts look like more of them.
	inDamage := false
	for at := 0; at < len(b) && len(items) <= maxItems; {
		rest, size := b[at:], 1
		raw, isDER := cut(rest)
		switch {
		case isDER:
			certificate, err := Parse(raw)
			items = append(items, item{fmt.Sprint("byte ", at), certificate, err})
			size, inDamage = len(raw), false
		case bytes.HasPrefix(rest, longSequence) && !inDamage:
			items = append(items, item{place: fmt.Sprint("byte ", at), err: errors.New("what starts there is not a whole certificate")})
			inDamage = true
		case bytes.HasPrefix(rest, []byte(pemBegin)):
			var it item
			size, it.certificate, it.err = readBlock(rest)
			if inComment {
				it.certificate, it.err = nil, errors.New("the block is commented out")
			}
			it.place, inDamage = fmt.Sprint("line ", line), false
			items = append(items, it)
		case rest[0] == '#' || rest[0] == '\n':
			inComment = rest[0] == '#'
		}
		line += bytes.Count(rest[:size], []byte("\n"))
		at += size
	}
	return items
}

// readBlock reads the PEM block at the front of b, up to its closing line. Unlike
// package pem it reports damage, and allows indentation and lost line ends.
func readBlock(b []byte) (size int, _ *x509.Certificate, _ error) {
	opening := pemOpening.FindSubmatch(b)
	if opening == nil {
		return len(pemBegin), nil, errors.New("the block's first line is damaged")
	}
	label := string(opening[1])
	// The body ends at any dashes, so a block that lost its end does not swallow the next.
	body, after, _ := bytes.Cut(b[len(opening[0]):], []byte("-----"))
	size = len(opening[0]) + len(body)
	if label != "CERTIFICATE" && label != "X509 CERTIFICATE" {
		return size, nil, fmt.Errorf("the block is a %q, not a plain certificate", label)
	}
	if !bytes.HasPrefix(after, []byte("END ")) {
		return size, nil, errors.New("the certificate has no END line")
	}
	decoded, err := base64.StdEncoding.AppendDecode(nil, bytes.Join(bytes.Fields(body), nil))
	if err != nil {
		return size, nil, errors.New("the certificate's base64 is damaged")
	}
	// A dump of a TPM's index keeps its padding when it is turned into PEM.
	raw, ok := cut(decoded)
	if !ok {
		return size, nil, errors.New("the block does not hold a whole certificate")
	}
	certificate, err := Parse(raw)
	return size, certificate, err
}

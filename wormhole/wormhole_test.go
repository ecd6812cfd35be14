package wormhole

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"testing"
)

func TestExtendIsTheTPMsRule(t *testing.T) {
	// SHA-256 of 64 zero bytes.
	const want = "f5a5fd42d16a20302798ef6ed309979b43003d2320d9f0e8ea9831a92759fb4b"
	if got := (Digest{}).Extend(Digest{}); hex.EncodeToString(got[:]) != want {
		t.Errorf("got %x", got)
	}
}

func TestMarks(t *testing.T) {
	digest, previous := Digest{1}, Digest{2}
	counted := Certificate{ID: 7}
	if counted.Before() != (Mark{ID: 6}) || counted.After(digest) != (Mark{ID: 7}) {
		t.Errorf("without a journal: from %s to %s", counted.Before(), counted.After(digest))
	}
	journalled := Certificate{ID: 7, Previous: previous}
	if journalled.Before() != (Mark{Journal: previous}) || journalled.After(digest) != (Mark{Journal: previous.Extend(digest)}) {
		t.Errorf("with a journal: from %s to %s", journalled.Before(), journalled.After(digest))
	}
}

func TestCertificateEncoding(t *testing.T) {
	want := "01" + "0000000000000102" + "aa" + strings.Repeat("00", 31) + "bbcc"
	if got := (Certificate{ID: 0x102, Previous: Digest{0xaa}, Proof: []byte{0xbb, 0xcc}}).Bytes(); hex.EncodeToString(got) != want {
		t.Errorf("got %x", got)
	}
}

func TestFinal(t *testing.T) {
	for err, want := range map[error]bool{ErrDiverged: true, ErrNotEnrolled: true, ErrDenied: true, ErrClosed: true, ErrUnavailable: false, ErrBusy: false} {
		if Final(fmt.Errorf("sign: %w", err)) != want {
			t.Errorf("%v: want %t", err, want)
		}
	}
}

func FuzzParseCertificate(f *testing.F) {
	f.Add(Certificate{ID: 1, Proof: []byte("proof")}.Bytes())
	f.Add(Certificate{Proof: make([]byte, MaxCertificateSize)}.Bytes())
	f.Add([]byte{2})
	f.Fuzz(func(t *testing.T, b []byte) {
		cert, err := ParseCertificate(b)
		if err != nil && !errors.Is(err, ErrInvalid) || err == nil && (len(b) > MaxCertificateSize || !bytes.Equal(cert.Bytes(), b)) {
			t.Fatalf("got %+v, %v", cert, err)
		}
	})
}

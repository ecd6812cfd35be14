package manual_test

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"
)

// This file follows "Verifying a TPM's certificate" in docs/wormhole.md.

func hash(parts ...[]byte) []byte {
	sum := sha256.Sum256(slices.Concat(parts...))
	return sum[:]
}

func name(parts ...[]byte) []byte { return append(unhex("000b"), hash(parts...)...) }

func sized(b []byte) []byte { return append(binary.BigEndian.AppendUint16(nil, uint16(len(b))), b...) }

func cutSized(b []byte) (field, rest []byte) {
	end := 2 + int(binary.BigEndian.Uint16(b))
	return b[2:end], b[end:]
}

type identity struct {
	key, counter, journal []byte
	point                 *ecdsa.PublicKey
}

func parseIdentity(t *testing.T, text string) (id identity) {
	var file struct {
		Kind     string
		Identity []byte
	}
	err := json.Unmarshal([]byte(text), &file)
	if err != nil || file.Kind != "tpm" || file.Identity[0] != 1 {
		t.Fatalf("not a TPM's identity of version 1: %v", err)
	}
	var rest []byte
	id.key, rest = cutSized(file.Identity[1:])
	id.counter, rest = cutSized(rest)
	id.journal, rest = cutSized(rest)

	tag := id.key[10:42]
	point, isKey := bytes.CutPrefix(id.key, slices.Concat(unhex("0023 000b 00050472 0020"), tag, unhex("0010 0018 000b 0003 0010")))
	x, point := cutSized(point)
	y, point := cutSized(point)
	isCounter := bytes.Equal(id.counter[4:], slices.Concat(unhex("000b 26040014 0020"), tag, unhex("0008")))
	isJournal := len(id.journal) == 0 || bytes.Equal(id.journal[4:], slices.Concat(unhex("000b 22040044 0020"), tag, unhex("0020")))
	if !isKey || len(point) > 0 || !isCounter || !isJournal || len(rest) != 8+32 {
		t.Fatal("the identity is not as the page says")
	}
	id.point = must(ecdsa.ParseUncompressedPublicKey(elliptic.P256(), slices.Concat([]byte{4}, make([]byte, 32-len(x)), x, make([]byte, 32-len(y)), y)))
	return id
}

func (id identity) auditDigest(c uint64, previous, digest []byte) []byte {
	audit := make([]byte, 32)
	record := func(code string, names, parameters, response []byte) {
		audit = hash(audit, hash(unhex(code), names, parameters), hash(unhex("00000000"), unhex(code), response))
	}
	counter, journal := bytes.Repeat(name(id.counter), 2), bytes.Repeat(name(id.journal), 2)
	record("0000014e", counter, unhex("0008 0000"), sized(eight(c-1)))
	record("00000134", counter, nil, nil)
	record("0000014e", counter, unhex("0008 0000"), sized(eight(c)))
	if len(id.journal) > 0 {
		record("0000014e", journal, unhex("0020 0000"), sized(hash(previous, digest)))
	} else {
		record("0000017d", nil, append(sized(digest), unhex("000b 40000007")...), append(sized(hash(digest)), unhex("8024 40000007 0000")...))
	}
	return audit
}

// verify also returns the audit digest, and the hash that is signed.
func (id identity) verify(certificate, digest []byte) (ok bool, audit, signed []byte) {
	if len(certificate) != 131 || certificate[0] != 1 {
		return false, nil, nil
	}
	c, previous, proof := binary.BigEndian.Uint64(certificate[1:]), certificate[9:41], certificate[41:]
	if c == 0 || bytes.Equal(previous, make([]byte, 32)) != (len(id.journal) == 0) {
		return false, nil, nil
	}
	audit = id.auditDigest(c, previous, digest)
	signed = hash(unhex("ff544347 8016"), sized(name(unhex("40000001"), name(id.key))), unhex("0000"), proof[:26], sized(audit))
	r, s := new(big.Int).SetBytes(proof[26:58]), new(big.Int).SetBytes(proof[58:])
	low := s.Cmp(new(big.Int).Rsh(elliptic.P256().Params().N, 1)) <= 0
	return low && ecdsa.Verify(id.point, signed, r, s), audit, signed
}

func TestTPMCertificates(t *testing.T) {
	page, vectors := read("docs/wormhole.md"), read("internal/cli/testdata/wormhole/vectors.txtar")
	file := func(name string) string { return find(t, vectors, `-- `+name+` --\n(.*\n)`) }
	digest := hash([]byte(file("hello.txt")))
	for _, vector := range []string{"journal", "counter"} {
		t.Run(vector, func(t *testing.T) {
			id, certificate := parseIdentity(t, file(vector+".json")), unbase64(file(vector+".cert"))
			ok, audit, signed := id.verify(certificate, digest)
			if !ok {
				t.Fatal("the certificate does not verify")
			}
			for step, value := range map[string][]byte{"audit digest": audit, "signed hash": signed} {
				if line := fmt.Sprintf("%s  %-12s  %x\n", vector, step, value); !strings.Contains(page, line) {
					t.Errorf("the page lacks the line\n%s", line)
				}
			}

			if ok, _, _ := id.verify(certificate, hash(digest)); ok {
				t.Error("it verifies for another digest")
			}
			for i := range certificate {
				changed := bytes.Clone(certificate)
				changed[i] ^= 1
				if ok, _, _ := id.verify(changed, digest); ok {
					t.Errorf("it verifies with byte %d changed", i)
				}
			}
		})
	}
}

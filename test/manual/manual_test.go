// Package manual_test shows that the manual is enough to write a verifier. Its code
// follows the pages step by step, and imports only the standard library. A change
// here that the pages do not call for hides a gap in them.
package manual_test

import (
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// read returns a file of the repository.
func read(path string) string { return string(must(os.ReadFile(filepath.Join("../..", path)))) }

// find returns the first group of the pattern.
func find(t *testing.T, text, pattern string) string {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("nothing matches %s", pattern)
	}
	return match[1]
}

func unhex(text string) []byte { return must(hex.DecodeString(strings.ReplaceAll(text, " ", ""))) }

func unbase64(text string) []byte { return must(base64.StdEncoding.DecodeString(text)) }

func eight(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

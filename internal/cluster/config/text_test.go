package config

import (
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

func TestResavedTextReadsTheSame(t *testing.T) {
	const clean = "# caf\u00e9 \U0001f512\n\u2014 signature\n\nend\n"
	for name, e := range map[string]encoding.Encoding{
		"UTF-8":            unicode.UTF8,
		"UTF-8, marked":    unicode.UTF8BOM,
		"UTF-16LE":         unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE":         unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-16LE, marked": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE, marked": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
	} {
		for _, end := range []string{"\n", "\r\n", "\r", "\r\r\n"} {
			saved, _ := e.NewEncoder().Bytes([]byte(strings.ReplaceAll(clean, "\n", end)))
			if got, err := DecodeText(saved); got != clean {
				t.Errorf("%s with %q: %q, %v", name, end, got, err)
			}
		}
	}
}

func TestUnreadableTextIsNamed(t *testing.T) {
	for saved, want := range map[string]string{
		"ok\ncaf\xe9\n":                    "f: line 2 is not UTF-8",
		"\xff\xfea\x00b":                   "f: damaged UTF-16",
		"\xff\xfe\x00\x00a\x00\x00\x00":    "f: line 1 is not UTF-8",
		strings.Repeat("x", maxTextSize+1): "f: larger than 16 MiB",
	} {
		if _, err := ReadTextFrom(strings.NewReader(saved), "f"); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %s", saved, err, want)
		}
	}
}

func FuzzDecodeText(f *testing.F) {
	f.Add([]byte("\xef\xbb\xbfa\r\n"))
	f.Add([]byte("\xff\xfea\x00\r\x00\n\x00"))
	f.Fuzz(func(t *testing.T, b []byte) {
		if text, err := DecodeText(b); err == nil && (!utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00")) {
			t.Errorf("decoded to %q", text)
		}
	})
}

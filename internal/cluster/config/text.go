package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

// maxTextSize bounds a text file. The largest is the receipt of a 1 MiB message,
// saved as UTF-16.
const maxTextSize = 16 << 20

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// ReadText reads a text file through DecodeText. Its errors name the file.
func ReadText(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	return ReadTextFrom(f, path)
}

// ReadTextFrom is ReadText for a stream, which errors call by the given name.
func ReadTextFrom(r io.Reader, name string) (string, error) {
	b, err := io.ReadAll(io.LimitReader(r, maxTextSize+1))
	if err != nil {
		return "", err
	}
	if len(b) > maxTextSize {
		return "", fmt.Errorf("%s: larger than %d MiB; check that this is the right file", name, maxTextSize>>20)
	}
	text, err := DecodeText(b)
	if err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	return text, nil
}

// DecodeText undoes what editors and shells do to a text file. It accepts UTF-8
// and UTF-16, with or without a byte-order mark, and any line ends. It returns
// UTF-8 with LF line ends, and never guesses at a legacy code page.
func DecodeText(b []byte) (string, error) {
	if wide := detectUTF16(b); wide != nil {
		decoded, err := wide.NewDecoder().Bytes(b)
		if err != nil || len(b)%2 != 0 {
			return "", errors.New("damaged UTF-16 text; save the file as UTF-8")
		}
		b = decoded
	}
	text := lineEnds.Replace(strings.TrimLeft(string(b), "\ufeff"))
	number := 0
	for line := range strings.Lines(text) {
		number++
		if !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", fmt.Errorf("line %d is not UTF-8 or UTF-16 text; save the file as UTF-8", number)
		}
	}
	return text, nil
}

// detectUTF16 returns nil for anything else. Without a mark it relies on the
// first character being ASCII, as it is in every format that Pawl reads.
func detectUTF16(b []byte) encoding.Encoding {
	switch {
	case len(b) < 2:
		return nil
	case bytes.HasPrefix(b, []byte{0xff, 0xfe}), b[0] != 0 && b[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case bytes.HasPrefix(b, []byte{0xfe, 0xff}), b[0] == 0 && b[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

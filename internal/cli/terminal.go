package cli

import (
	"io"
	"os"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/term"

	"github.com/pawl-bft/pawl/internal/format/shell"
)

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// printable escapes whatever could act on a terminal or start a new line.
func printable(text string) string {
	var b strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if strconv.IsPrint(r) && r != utf8.RuneError {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.Quote(text[:size]), `"`))
		}
		text = text[size:]
	}
	return b.String()
}

// printValue writes somebody else's bytes and a newline: escaped for a terminal,
// and exactly for a pipe or file.
func printValue(w io.Writer, value []byte) error {
	text := string(value)
	if isTerminal(w) {
		text = printable(text)
	}
	_, err := io.WriteString(w, text+"\n")
	return err
}

// shellWord quotes a path so that a suggested command can be pasted.
func shellWord(word string) string { return printable(shell.Word(word)) }

// count writes "1 message" or "2 messages".
func count[N int | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return strconv.FormatUint(uint64(n), 10) + " " + noun
}

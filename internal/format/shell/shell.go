// Package shell writes the commands that messages suggest.
package shell

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// Word quotes a path or a name, if it needs that, so that it can be pasted into a shell.
func Word(word string) string {
	plain := func(r rune) bool {
		return r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("/._-", r))
	}
	if strings.TrimFunc(word, plain) == "" {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

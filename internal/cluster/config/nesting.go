package config

import (
	"bytes"
	"fmt"

	"go.yaml.in/yaml/v3"
)

// maxNesting bounds how deep lists and sections lie within each other. The
// decoders recurse, and a stack that overflows ends the program. No file that
// Pawl reads needs more than five levels.
const maxNesting = 32

// checkNesting refuses the depth that a format's own decoder does not bound. The
// JSON and YAML parsers stop at 10,000 levels, but YAML's aliases can multiply that.
func checkNesting(format string, text []byte) error {
	switch {
	case format == "toml":
		return checkTOMLNesting(text)
	case format == "yaml" && bytes.ContainsRune(text, '*'):
		var document yaml.Node
		if err := yaml.Unmarshal(text, &document); err != nil {
			return err
		}
		return yamlHeights{}.measure(&document)
	}
	return nil
}

func tooDeep(line int) error {
	return fmt.Errorf("line %d: lists or sections nest more than %d deep; check that this is the right file", line, maxNesting)
}

// checkTOMLNesting counts open brackets and braces, and the parts of each dotted
// key. It leaves every other mistake to the parser.
func checkTOMLNesting(text []byte) error {
	open, dots := 0, 0
	for at := 0; at < len(text); at++ {
		switch text[at] {
		case '#':
			comment, _, _ := bytes.Cut(text[at:], []byte("\n"))
			at += len(comment) - 1
		case '"', '\'':
			at += tomlStringLength(text[at:]) - 1
		case '[', '{':
			open++
		case ']', '}':
			open = max(0, open-1)
		case '.':
			dots++
		case '=', ',', '\n':
			dots = 0
		}
		if open+dots > maxNesting {
			return tooDeep(1 + bytes.Count(text[:at], []byte("\n")))
		}
	}
	return nil
}

// tomlStringLength measures the string that text begins with, quotes included. One
// that is never closed takes the rest, of which the parser will read no value.
func tomlStringLength(text []byte) int {
	quote, delimiter := text[0], text[:1]
	if triple := bytes.Repeat(delimiter, 3); bytes.HasPrefix(text, triple) {
		delimiter = triple
	}
	for at := len(delimiter); at < len(text); at++ {
		if text[at] == '\\' && quote == '"' {
			at++
		} else if bytes.HasPrefix(text[at:], delimiter) {
			end := at + len(delimiter)
			// A multi-line string may end with one or two quotes of its own.
			for len(delimiter) == 3 && end < min(at+5, len(text)) && text[end] == quote {
				end++
			}
			return end
		}
	}
	return len(text)
}

// yamlHeights holds how many levels lie beneath each node, with aliases expanded.
type yamlHeights map[*yaml.Node]int

// measure relies on an anchor coming before its aliases.
func (h yamlHeights) measure(n *yaml.Node) error {
	height := h[n.Alias]
	for _, child := range n.Content {
		if err := h.measure(child); err != nil {
			return err
		}
		height = max(height, 1+h[child])
	}
	if height > maxNesting {
		return tooDeep(n.Line)
	}
	if height > 0 {
		h[n] = height
	}
	return nil
}

// Package config is the one reader of the files that people edit.
//
// A file is YAML, TOML or JSON. Every mistake in it is reported with the file,
// the key and the fix, and nothing that it says is ever ignored.
package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/viper"
	"go.yaml.in/yaml/v3"
)

// Document is a parsed file. Reading its fields never fails: the document keeps
// the first mistake, so that a caller reads them all and then asks Err once.
type Document struct {
	path, format string
	root         map[string]any
	err          error
}

// Open reads a file in the format that its extension names.
func Open(path string) (*Document, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, text)
}

// Parse is Open for text that has been read already.
func Parse(path, text string) (*Document, error) {
	format := strings.ToLower(strings.TrimPrefix(filepath.Ext(path), "."))
	if format != "json" && format != "toml" {
		// YAML also reads JSON, so it serves best for a pipe or a name without
		// an extension.
		format = "yaml"
	}
	root, err := decode(format, []byte(text))
	if err != nil && strings.TrimSpace(text) != "" {
		return nil, fmt.Errorf("%s: not valid %s: %w%s", path, strings.ToUpper(format), err, unseen(format, text))
	}
	if len(root) == 0 {
		return nil, fmt.Errorf("%s: the file holds no settings; \"pawl init\" writes one to start from", path)
	}
	return &Document{path: path, format: format, root: root}, nil
}

// Root returns the top-level settings, which may hold only the known keys and
// must state the given version.
func (d *Document) Root(version int, known ...string) Section {
	top := Field{document: d, value: d.root}
	// A later version may have keys that this one lacks, so it is checked first.
	stated := top.section().Field("version")
	if stated.Present() && stated.Int(0, 1<<31-1) != version {
		stated.Fail("%s is unknown to this release, which reads version %d; use the release that wrote the file", stated.Quoted(), version)
	}
	root := top.Section(append([]string{"version"}, known...)...)
	stated.Require(fmt.Sprintf("set it to %d", version))
	return root
}

// Err returns the first mistake found in the fields read so far.
func (d *Document) Err() error { return d.err }

// Path returns the name of the document's file.
func (d *Document) Path() string { return d.path }

func decode(format string, text []byte) (map[string]any, error) {
	decoder, err := viper.NewCodecRegistry().Decoder(format)
	if err != nil {
		return nil, err
	}
	if err := checkNesting(format, text); err != nil {
		return nil, err
	}
	root := map[string]any{}
	if err := decoder.Decode(text, root); err != nil {
		return nil, locate(err, text)
	}
	switch format {
	case "json":
		err = distinctKeys(json.NewDecoder(bytes.NewReader(text)))
	case "yaml":
		err = plainYAML(text)
	}
	return root, err
}

var trailingComma = regexp.MustCompile(`,\s*[\]}]`)

// unseen points out a likely cause of a syntax error, of which the parser names only a symptom.
func unseen(format, text string) string {
	if at := trailingComma.FindStringIndex(text); at != nil && format == "json" {
		return fmt.Sprintf("; line %d has a comma after the last item, so remove it", 1+strings.Count(text[:at[0]], "\n"))
	}
	for i, line := range strings.Split(text, "\n") {
		line, _, _ = strings.Cut(line, "#")
		switch {
		case strings.ContainsRune(line, '\u00a0'):
			return fmt.Sprintf("; line %d has a no-break space, so type an ordinary one", i+1)
		case format == "yaml" && strings.HasPrefix(strings.TrimLeft(line, " "), "\t"):
			return fmt.Sprintf("; line %d is indented with a tab, so use spaces", i+1)
		case strings.HasPrefix(line, "```"):
			return fmt.Sprintf("; line %d is a Markdown fence, so remove it", i+1)
		case format == "json" && strings.HasPrefix(strings.TrimSpace(line), "//"):
			return fmt.Sprintf("; line %d is a comment, so remove it or use YAML", i+1)
		}
	}
	return ""
}

// locate puts an error on one line, which begins with its place in the file.
func locate(err error, text []byte) error {
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("line %d: %w", 1+bytes.Count(text[:syntax.Offset], []byte("\n")), err)
	}
	if mismatch, ok := errors.AsType[*yaml.TypeError](err); ok && len(mismatch.Errors) > 0 {
		return errors.New(mismatch.Errors[0])
	}
	var toml interface{ Position() (line, column int) }
	if errors.As(err, &toml) {
		line, _ := toml.Position()
		return fmt.Errorf("line %d: %w", line, err)
	}
	return err
}

// distinctKeys refuses a JSON value that repeats a key, of which the decoder
// would silently keep the last.
func distinctKeys(d *json.Decoder) error {
	open, err := d.Token()
	if _, nested := open.(json.Delim); err != nil || !nested {
		return err
	}
	seen := map[json.Token]bool{}
	for d.More() {
		if open == json.Delim('{') {
			key, err := d.Token()
			if err != nil {
				return err
			}
			if seen[key] {
				return fmt.Errorf("key %q appears twice; remove one", key)
			}
			seen[key] = true
		}
		if err := distinctKeys(d); err != nil {
			return err
		}
	}
	_, err = d.Token()
	return err
}

// plainYAML refuses what the decoder would silently misread: settings after a
// "---", and numbers with leading zeros.
func plainYAML(text []byte) error {
	d := yaml.NewDecoder(bytes.NewReader(text))
	for first := true; ; first = false {
		var document yaml.Node
		switch err := d.Decode(&document); {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		case !first && document.Content[0].ShortTag() != "!!null":
			return fmt.Errorf("line %d: a second document begins; remove the \"---\"", document.Line)
		}
		if err := noOctal(&document); err != nil {
			return err
		}
	}
}

func noOctal(n *yaml.Node) error {
	if n.ShortTag() == "!!int" && len(n.Value) > 1 && n.Value[0] == '0' && n.Value[1] <= '9' {
		return fmt.Errorf("line %d: %s would be read as octal; remove the leading zeros", n.Line, n.Value)
	}
	for _, child := range n.Content {
		if err := noOctal(child); err != nil {
			return err
		}
	}
	return nil
}

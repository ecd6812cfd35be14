package cli

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pawl-bft/pawl/internal/cluster/nodeconfig"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// The scripts testdata/advice_*.txtar follow what messages advise. The tests here cover
// every message, but show only that what it names exists.

var (
	// A command line ends at a quote, a line's end or the shell's punctuation. The
	// program's name is not the value of a flag, nor the end of a path or a name.
	commandLine = regexp.MustCompile("(?m)(?:^|[\\s\"`(])pawl ([^\"`\n;|()]*)")
	commandWord = regexp.MustCompile(`^[a-z]+(?:-[a-z]+)*`)
	flagName    = regexp.MustCompile("(?:^|[\\s\"`(\\[|])--([a-z][a-z0-9-]*)")
	variable    = regexp.MustCompile(`\bPAWL_[A-Z_]*[A-Z]\b`)
	// Other programs have flags of their own.
	foreignLine = regexp.MustCompile(`\b(?:tpm2_\w+|swtpm|curl)\b[^\n;,]*`)
	// A string of nothing but such words is a tag for hashes or files, as "pawl frame v1" is.
	// So is a first line that ends in a version.
	domain = regexp.MustCompile(`^pawl [a-z0-9 ]+(?:\x00?$| \d+\n)`)
)

func TestMessagesNameOnlyWhatExists(t *testing.T) {
	texts := shippedTexts(t)
	v, commands := newVocabulary(texts), 0
	for _, s := range texts {
		commands += len(commandLine.FindAllString(s.text, -1))
		for _, mistake := range v.mistakes(s.text) {
			t.Errorf("%s: %s", s.place, mistake)
		}
	}
	if commands < 50 {
		t.Errorf("only %d command lines were found, so the search has missed the source", commands)
	}
}

func TestWrongNamesAreFound(t *testing.T) {
	v := newVocabulary(nil)
	for text, want := range map[string]string{
		`run "pawl member remove 3 --key k", or give --yes`: "",
		"start pawl wormhole serve, or set PAWL_LOG_LEVEL":  "",
		"run tpm2_flushcontext --saved-session":             "",
		"pawl frame v1\x00":                                 "",
		"pawl unused wormhole 1\ncounter %d\n":              "",
		"run `pawl member first-start`":                     "",
		"run `pawl member first-stop`":                      `pawl member has no command "first-stop"`,
		"run `pawl repair`":                                 `pawl has no command "repair"`,
		`see "pawl member show"`:                            `pawl member has no command "show"`,
		"  pawl status --follow":                            "pawl status has no flag --follow",
		"give --harder":                                     "no command has the flag --harder",
		"set PAWL_CLUTSER":                                  "nothing reads PAWL_CLUTSER",
	} {
		if got := strings.Join(v.mistakes(text), "; "); got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

// vocabulary is what a message may name.
type vocabulary struct {
	root             *cobra.Command
	flags, variables map[string]bool
}

func newVocabulary(texts []placedText) vocabulary {
	v := vocabulary{root: newRootCommand(), flags: map[string]bool{}, variables: map[string]bool{}}
	v.root.InitDefaultCompletionCmd()
	v.root.InitDefaultVersionFlag()
	v.addFlags(v.root)
	for _, s := range nodeconfig.Settings() {
		v.variables[s.Variable()] = true
	}
	// The code that reads a variable has its name alone in a string.
	for _, s := range texts {
		v.variables[s.text] = true
	}
	return v
}

func (v vocabulary) addFlags(cmd *cobra.Command) {
	cmd.InitDefaultHelpFlag()
	cmd.LocalFlags().VisitAll(func(f *pflag.Flag) { v.flags[f.Name] = true })
	for _, child := range cmd.Commands() {
		v.addFlags(child)
	}
}

func (v vocabulary) mistakes(text string) (found []string) {
	if domain.MatchString(text) {
		return nil
	}
	text = foreignLine.ReplaceAllString(text, "")
	for _, line := range commandLine.FindAllStringSubmatch(text, -1) {
		found = append(found, v.mistakesInLine(line[1])...)
	}
	for _, flag := range flagName.FindAllStringSubmatch(text, -1) {
		if !v.flags[flag[1]] {
			found = append(found, "no command has the flag --"+flag[1])
		}
	}
	for _, name := range variable.FindAllString(text, -1) {
		if !v.variables[name] {
			found = append(found, "nothing reads "+name)
		}
	}
	return found
}

func (v vocabulary) mistakesInLine(line string) (found []string) {
	cmd := v.root
	for field := range strings.FieldsSeq(line) {
		word := commandWord.FindString(field)
		if word == "" || !cmd.HasSubCommands() {
			break
		}
		i := slices.IndexFunc(cmd.Commands(), func(child *cobra.Command) bool { return child.Name() == word })
		if i < 0 {
			return []string{fmt.Sprintf("%s has no command %q", cmd.CommandPath(), word)}
		}
		cmd = cmd.Commands()[i]
	}
	for _, flag := range flagName.FindAllStringSubmatch(line, -1) {
		if cmd.Flag(flag[1]) == nil {
			found = append(found, fmt.Sprintf("%s has no flag --%s", cmd.CommandPath(), flag[1]))
		}
	}
	return found
}

type placedText struct{ place, text string }

// shippedTexts returns the strings of the Go source, and the YAML files whole. Those are
// the alert rules, the example settings and the gateway's description.
func shippedTexts(t *testing.T) (texts []placedText) {
	t.Helper()
	notShipped := []string{".git", "bench", "bin", "dist", "node_modules", "test", "testdata", "testkit", "mutants"}
	checkout, positions := os.DirFS("../.."), token.NewFileSet()
	require.NoError(t, fs.WalkDir(checkout, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains(notShipped, entry.Name()):
			return fs.SkipDir
		case path.Ext(name) == ".yaml":
			texts = append(texts, placedText{name, string(require.Value(fs.ReadFile(checkout, name)))})
		case path.Ext(name) == ".go" && !strings.HasSuffix(name, "_test.go") && !strings.HasSuffix(name, ".pb.go"):
			file := require.Value(parser.ParseFile(positions, name, require.Value(fs.ReadFile(checkout, name)), parser.SkipObjectResolution))
			ast.Inspect(file, func(n ast.Node) bool {
				text, ok := stringOf(n)
				if ok {
					texts = append(texts, placedText{positions.Position(n.Pos()).String(), text})
				}
				return !ok
			})
		}
		return nil
	}))
	return texts
}

// stringOf returns the value of a string literal, or of a sum of them.
func stringOf(n ast.Node) (text string, ok bool) {
	switch n := n.(type) {
	case *ast.BasicLit:
		if n.Kind == token.STRING {
			return require.Value(strconv.Unquote(n.Value)), true
		}
	case *ast.BinaryExpr:
		left, leftOK := stringOf(n.X)
		right, rightOK := stringOf(n.Y)
		return left + right, leftOK && rightOK && n.Op == token.ADD
	}
	return "", false
}

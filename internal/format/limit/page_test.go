package limit_test

import (
	"go/ast"
	"go/build"
	"go/constant"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

const (
	module   = "github.com/pawl-bft/pawl/"
	checkout = "../../.."
)

func TestPageGivesTheConstants(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(checkout, "docs/limits.md"))
	if err != nil {
		t.Fatal(err)
	}
	units := map[string]int64{"": 1, "bytes": 1, "KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30, "s": int64(time.Second)}
	source, rows := &constants{files: token.NewFileSet(), read: map[string]*types.Package{}}, 0
	for line := range strings.Lines(string(page)) {
		cells := strings.Split(strings.Trim(line, "| \n"), " | ")
		if len(cells) != 4 || cells[0] == "What" {
			continue
		}
		rows++
		digits, unit, _ := strings.Cut(strings.ReplaceAll(cells[1], ",", ""), " ")
		figure, _ := strconv.ParseInt(digits, 10, 64)
		folder, name, _ := strings.Cut(strings.Trim(cells[3], "`"), ".")
		p, err := source.Import(module + folderOf(t, folder))
		if err != nil {
			t.Fatal(err)
		}
		c, ok := p.Scope().Lookup(name).(*types.Const)
		if !ok {
			t.Errorf("%s is not a constant", cells[3])
		} else if value, exact := constant.Int64Val(c.Val()); !exact || value != figure*units[unit] {
			t.Errorf("the page gives %s for %s, which is %v", cells[1], cells[3], c.Val())
		}
	}
	if want := strings.Count(string(page), "` |\n"); rows == 0 || rows != want {
		t.Errorf("checked %d of %d rows", rows, want)
	}
}

// folderOf finds a package by its name, at the top or on a floor of internal.
func folderOf(t *testing.T, name string) string {
	t.Helper()
	for _, pattern := range []string{name, "internal/" + name, "internal/*/" + name} {
		if found, _ := fs.Glob(os.DirFS(checkout), pattern); len(found) == 1 {
			return found[0]
		}
	}
	t.Fatalf("no package is called %s", name)
	return ""
}

// constants evaluates packages' constants from source, so that the unexported
// ones can stay so. It reads no dependency but time, and ignores what that breaks.
type constants struct {
	files *token.FileSet
	read  map[string]*types.Package
}

func (c *constants) Import(path string) (p *types.Package, err error) {
	folder, own := strings.CutPrefix(path, module)
	switch {
	case c.read[path] != nil:
		return c.read[path], nil
	case path == "time":
		p, err = importer.ForCompiler(c.files, "source", nil).Import(path)
	case own:
		p, err = c.check(path, filepath.Join(checkout, folder))
	default:
		err = os.ErrNotExist
	}
	c.read[path] = p
	return p, err
}

func (c *constants) check(path, dir string) (*types.Package, error) {
	listed, err := build.ImportDir(dir, 0)
	if err != nil {
		return nil, err
	}
	files := make([]*ast.File, len(listed.GoFiles))
	for i, name := range listed.GoFiles {
		if files[i], err = parser.ParseFile(c.files, filepath.Join(dir, name), nil, parser.SkipObjectResolution); err != nil {
			return nil, err
		}
	}
	config := types.Config{Importer: c, IgnoreFuncBodies: true, Error: func(error) {}}
	p, _ := config.Check(path, c.files, files, nil)
	return p, nil
}

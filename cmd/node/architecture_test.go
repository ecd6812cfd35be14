package main

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// A package is listed by its whole path, or by the part below its floor of internal/.
func TestArchitecturePageMapsEveryPackage(t *testing.T) {
	page := string(require.Value(os.ReadFile(filepath.Join(checkout, "docs/architecture.md"))))
	list := exec.CommandContext(t.Context(), "go", "list", "./...")
	list.Dir = checkout
	unknown := map[string]bool{}
	for _, row := range regexp.MustCompile("(?m)^\\| (`.*?`) \\|").FindAllStringSubmatch(page, -1) {
		for name := range strings.SplitSeq(row[1], ", ") {
			unknown[strings.Trim(name, "`")] = true
		}
	}
	listed := maps.Clone(unknown)
	for path := range strings.FieldsSeq(string(require.Value(list.Output()))) {
		name := strings.TrimPrefix(path, "github.com/pawl-bft/pawl/")
		if parts := strings.SplitN(name, "/", 3); len(parts) == 3 && parts[0] == "internal" {
			name = parts[2]
		}
		if !listed[name] {
			t.Errorf("the page does not list %s", path)
		}
		delete(unknown, name)
	}
	for name := range unknown {
		t.Errorf("the page lists %s, which is no package", name)
	}
}

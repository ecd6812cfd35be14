package statefile

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/wormhole"
)

func TestForeignStateIsRefusedByName(t *testing.T) {
	dir := t.TempDir()
	for content, want := range map[string]string{
		`{"version": 2, "backend": "tpm"}`:  "version 2",
		`{"version": 1, "backend": "soft"}`: `for a "soft" wormhole`,
		`{"version": 1, "back`:              "damaged",
	} {
		if err := os.WriteFile(filepath.Join(dir, stateName), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, _, err := Open(dir, "tpm"); !errors.Is(err, wormhole.ErrNotEnrolled) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(`{"version": 1, "backend": "tpm", "identity": "AQ==", "secret": "Ag=="}`))
	f.Fuzz(func(t *testing.T, b []byte) {
		if s, err := parse(b, "tpm"); err == nil && (s.Version != version || s.Backend != "tpm") {
			t.Fatalf("accepted %+v", s)
		}
	})
}

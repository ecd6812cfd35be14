//go:build linux

package accidents_test

import (
	"os"
	"testing"
)

// longForm is set by `make accidents`, which tries every case of which `make test` tries a few.
func longForm() bool { return os.Getenv("PAWL_ACCIDENTS") != "" }

func onlyInLongForm(t *testing.T) {
	t.Helper()
	if !longForm() {
		t.Skip("`make accidents` runs this")
	}
}

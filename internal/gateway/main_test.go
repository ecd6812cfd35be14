package gateway_test

import (
	"os"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/pawl-bft/pawl/internal/cli"
)

// TestMain puts the program on the PATH, for the tests that need a process.
func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"pawl": func() { os.Exit(cli.Main()) }})
}

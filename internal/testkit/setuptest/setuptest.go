// Package setuptest makes clusters' folders for tests.
package setuptest

import (
	"path/filepath"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/ports"
)

// Init is setup.Init for a test. Unless the options say otherwise, the folder is
// temporary and the ports are the test's own.
func Init(tb testing.TB, o setup.Options) setup.Layout {
	tb.Helper()
	if o.Dir == "" {
		o.Dir = filepath.Join(tb.TempDir(), "cluster")
	}
	if o.BasePort == 0 {
		o.BasePort = BasePort(tb)
	}
	layout, err := setup.Init(tb.Context(), o)
	if err != nil {
		tb.Fatal(err)
	}
	return layout
}

// BasePort returns the first of 99 loopback ports that are the test's own until
// it ends. A cluster uses none of the last 15.
func BasePort(tb testing.TB) int {
	tb.Helper()
	block, err := ports.Reserve()
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(block.Release)
	return block.Base
}

package main

import (
	"bytes"
	"context"
	"testing"

	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
)

// terminal interrupts the program after a number of lines.
type terminal struct {
	bytes.Buffer
	lines     int
	interrupt func()
}

func (t *terminal) Write(b []byte) (int, error) {
	if t.lines--; t.lines == 0 {
		t.interrupt()
	}
	return t.Buffer.Write(b)
}

func TestFollow(t *testing.T) {
	files := clustertest.Start(t, setup.Options{})
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	out := &terminal{lines: 3, interrupt: interrupt}
	err := run(ctx, out, files.ClusterFile(), files.ClientKey(), []string{"one", "two", "\a"})
	if want := "0 \"one\"\n1 \"two\"\n2 \"\\a\"\n"; out.String() != want || err != nil {
		t.Errorf("got %q and %v, want %q", out.String(), err, want)
	}
}

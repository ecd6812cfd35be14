//go:build linux

package harness

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/internal/kv"
	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/node"
)

// flawVariable makes the test binary a member whose application has that flaw.
const flawVariable = "PAWL_TEST_FLAW"

// SetFlaw has the node's next starts run a key-value store that adds the flaw to every
// value that it is to put. The program is then the test binary, which embeds package node
// as a user's own would. An empty flaw goes back to the built program.
func (n *Node) SetFlaw(flaw string) {
	n.Program, n.Wrapper = Program(), nil
	if flaw != "" {
		n.Program, n.Wrapper = require.Value(os.Executable()), []string{"env", flawVariable + "=" + flaw}
	}
}

type flawedStore struct {
	*kv.Store
	flaw string
}

func (s flawedStore) Apply(c app.Command) []byte {
	if command, err := kv.ParseCommand(c.Data); err == nil && command.Operation == kv.Put {
		command.Value = fmt.Append(nil, string(command.Value), s.flaw)
		c.Data = command.Bytes()
	}
	return s.Store.Apply(c)
}

// runFlawed stands in for `pawl run`, with the flags that Launch gives it.
func runFlawed(flaw string) error {
	flags := flag.NewFlagSet("run", flag.ContinueOnError)
	config, data := flags.String("config", "", ""), flags.String("data", "", "")
	if err := flags.Parse(os.Args[2:]); err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	logger := slog.New(slog.NewTextHandler(os.Stderr, nil))
	n, err := node.Start(ctx, node.Options{
		ConfigFile: *config, Settings: map[string]string{"data": *data}, Application: flawedStore{kv.New(), flaw}, Logger: logger,
	})
	if err != nil {
		return err
	}
	logger.Info("started")
	defer context.AfterFunc(ctx, func() { _ = n.Close() })() // Wait returns the same error.
	return n.Wait()
}

// Put writes that many values of 8 KiB to the key-value store, under a few keys.
func (c *Cluster) Put(count int) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), require.Patience)
	defer cancel()
	for i := range count {
		require.NoError(c.t, c.observer.KV().Put(ctx, fmt.Sprint("key", i%4), fmt.Appendf(nil, "%8192d", i)))
	}
}

// SameState orders commands until the members that are up have taken a further snapshot,
// and requires it to be the same, byte for byte. The snapshot interval must be small.
func (c *Cluster) SameState() {
	c.t.Helper()
	var up []*Node
	var passed uint64
	for _, n := range c.Nodes {
		if n.Up() {
			up, passed = append(up, n), max(passed, c.StatusOf(n.Number).Instance)
		}
	}
	var name string
	require.Eventually(c.t, "a further snapshot", func() bool {
		c.Put(1)
		bodies := require.Value(filepath.Glob(filepath.Join(up[0].Data, folder.Body+"-*")))
		name = filepath.Base(slices.Max(append(bodies, "")))
		return name > folder.Name(folder.Body, passed)
	})
	want := require.Value(os.ReadFile(filepath.Join(up[0].Data, name)))
	for _, n := range up[1:] {
		require.Eventually(c.t, fmt.Sprintf("member %d to have the same %s as member %d", n.Number, name, up[0].Number), func() bool {
			got, err := os.ReadFile(filepath.Join(n.Data, name))
			return err == nil && bytes.Equal(got, want)
		})
	}
}

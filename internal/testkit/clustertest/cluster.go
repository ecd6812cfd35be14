// Package clustertest runs a cluster of real members inside a test's process, on
// real disks and loopback ports.
//
// Package setuptest makes the folder alone. Package harness runs the same folder as
// processes of the built program.
package clustertest

import (
	"context"
	"log/slog"
	"path/filepath"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
	"github.com/pawl-bft/pawl/node"
)

// Cluster is a cluster's folder and the members that run from it.
type Cluster struct {
	setup.Layout
	// Nodes holds the running members by number. They stop when the test ends.
	Nodes map[int]*node.Node

	tb testing.TB
}

// Start makes a cluster and starts all its members.
func Start(tb testing.TB, o setup.Options) *Cluster {
	tb.Helper()
	c := At(tb, setuptest.Init(tb, o))
	file, err := cluster.Load(c.ClusterFile())
	require.NoError(tb, err)
	for _, m := range file.Members {
		c.Start(m.Number)
	}
	return c
}

// At returns the cluster in an existing folder, with no member running.
func At(tb testing.TB, layout setup.Layout) *Cluster {
	c := &Cluster{Layout: layout, Nodes: map[int]*node.Node{}, tb: tb}
	tb.Cleanup(func() {
		for member := range c.Nodes {
			c.Stop(member)
		}
	})
	return c
}

// DataDir returns a member's data folder.
func (c *Cluster) DataDir(member int) string { return filepath.Join(c.NodeDir(member), "data") }

// Options returns what a member starts with. It logs to a test's output, but not
// to a benchmark's, where lines would mix with the results.
func (c *Cluster) Options(member int) node.Options {
	handler := slog.DiscardHandler
	if _, benchmark := c.tb.(*testing.B); !benchmark {
		handler = slog.NewTextHandler(c.tb.Output(), nil)
	}
	return node.Options{ConfigFile: c.NodeFile(member), Logger: slog.New(handler)}
}

// Start starts members that are not running.
func (c *Cluster) Start(members ...int) {
	c.tb.Helper()
	for _, member := range members {
		n, err := node.Start(c.tb.Context(), c.Options(member))
		if err != nil {
			c.tb.Fatalf("start member %d: %v", member, err)
		}
		c.Nodes[member] = n
	}
}

// Stop stops those of the members that run, and fails the test unless they stop cleanly.
func (c *Cluster) Stop(members ...int) {
	c.tb.Helper()
	for _, member := range members {
		n, running := c.Nodes[member]
		if !running {
			continue
		}
		if err := n.Close(); err != nil {
			c.tb.Errorf("stop member %d: %v", member, err)
		}
		delete(c.Nodes, member)
	}
}

// Client opens a client with the cluster's client key, as OpenClient does.
func (c *Cluster) Client(options ...client.Option) *client.Client {
	c.tb.Helper()
	return OpenClient(c.tb, c.ClusterFile(), c.ClientKey(), options...)
}

// OpenClient opens a client that lasts until the test ends. Its timeout is
// require.Patience, unless an option sets another.
func OpenClient(tb testing.TB, clusterFile, keyFile string, options ...client.Option) *client.Client {
	tb.Helper()
	c, err := client.Open(clusterFile, keyFile, append([]client.Option{client.WithTimeout(require.Patience)}, options...)...)
	require.NoError(tb, err)
	tb.Cleanup(func() { _ = c.Close() })
	return c
}

// StatusOf returns one member's account of itself, or the zero value if the client
// knows no such member.
func StatusOf(c *client.Client, member int) client.MemberStatus {
	for _, m := range c.Status(context.Background()).Members {
		if m.Member == member {
			return m
		}
	}
	return client.MemberStatus{}
}

package node_test

import (
	"context"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/cluster/setup/setuptest"
	"github.com/pawl-bft/pawl/node"
)

// patience bounds every wait. It is no speed target.
const patience = time.Minute

// testCluster is a cluster of nodes in this process, on real disks and ports.
type testCluster struct {
	setup.Layout
	t      *testing.T
	nodes  map[int]*node.Node
	client *client.Client
}

func startCluster(t *testing.T, o setup.Options) *testCluster {
	t.Helper()
	c := &testCluster{Layout: setuptest.Init(t, o), t: t, nodes: map[int]*node.Node{}}
	t.Cleanup(func() {
		for member := range c.nodes {
			c.stop(member)
		}
	})
	for member := 1; member <= o.Nodes; member++ {
		c.start(member)
	}
	c.client = c.open(c.ClientKey())
	return c
}

func (c *testCluster) open(keyFile string) *client.Client {
	c.t.Helper()
	cl, err := client.Open(c.ClusterFile(), keyFile, client.WithTimeout(patience))
	if err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(func() { _ = cl.Close() })
	return cl
}

func (c *testCluster) options(member int) node.Options {
	return node.Options{ConfigFile: c.NodeFile(member), Logger: slog.New(slog.NewTextHandler(c.t.Output(), nil))}
}

func (c *testCluster) start(members ...int) {
	c.t.Helper()
	for _, member := range members {
		n, err := node.Start(c.t.Context(), c.options(member))
		if err != nil {
			c.t.Fatalf("start member %d: %v", member, err)
		}
		c.nodes[member] = n
	}
}

func (c *testCluster) stop(members ...int) {
	c.t.Helper()
	for _, member := range members {
		if err := c.nodes[member].Close(); err != nil {
			c.t.Errorf("member %d: %v", member, err)
		}
		delete(c.nodes, member)
	}
}

// submit orders messages one by one, and returns log with them appended.
func (c *testCluster) submit(log []string, messages ...string) []string {
	c.t.Helper()
	for _, message := range messages {
		index, err := c.client.Submit(c.t.Context(), []byte(message))
		if err != nil {
			c.t.Fatalf("submit %.40q: %v", message, err)
		}
		// Changes of membership take indexes too.
		for len(log) < int(index) {
			log = append(log, change)
		}
		if int(index) != len(log) {
			c.t.Fatalf("%.40q got index %d, want %d or more", message, index, len(log))
		}
		log = append(log, message)
	}
	return log
}

const change = "(a change)"

// expectLog waits until a member's own copy, from an index on, is as wanted.
func (c *testCluster) expectLog(member int, from uint64, want []string) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), patience)
	defer cancel()
	var got []string
	for e, err := range c.client.Read(ctx, client.ReadOptions{Member: member, From: from, Follow: true}) {
		if err != nil {
			c.t.Fatalf("member %d, after %d of %d entries: %v", member, len(got), len(want)-int(from), err)
		}
		if got = append(got, string(e.Data)); e.Kind == client.Change {
			got[len(got)-1] = change
		}
		if len(got) == len(want[from:]) {
			break
		}
	}
	if !slices.Equal(got, want[from:]) {
		c.t.Fatalf("member %d holds %.30q, want %.30q", member, got, want[from:])
	}
}

// await polls a condition that nothing signals.
func (c *testCluster) await(what string, holds func() bool) {
	c.t.Helper()
	tick, deadline := time.NewTicker(20*time.Millisecond), time.After(patience)
	defer tick.Stop()
	for !holds() {
		select {
		case <-tick.C:
		case <-deadline:
			c.t.Fatalf("gave up waiting until %s; status: %+v", what, c.client.Status(c.t.Context()))
		}
	}
}

func (c *testCluster) status(member int) client.MemberStatus {
	for _, s := range c.client.Status(c.t.Context()).Members {
		if s.Member == member {
			return s
		}
	}
	return client.MemberStatus{}
}

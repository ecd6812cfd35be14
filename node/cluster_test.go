package node_test

import (
	"context"
	"slices"
	"testing"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/setup"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// testCluster is a cluster in this process, and a client of it.
type testCluster struct {
	*clustertest.Cluster
	t      *testing.T
	client *client.Client
}

func startCluster(t *testing.T, o setup.Options) *testCluster {
	t.Helper()
	c := clustertest.Start(t, o)
	return &testCluster{Cluster: c, t: t, client: c.Client()}
}

func (c *testCluster) open(keyFile string) *client.Client {
	c.t.Helper()
	return clustertest.OpenClient(c.t, c.ClusterFile(), keyFile)
}

func (c *testCluster) status(member int) client.MemberStatus {
	return clustertest.StatusOf(c.client, member)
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
	ctx, cancel := context.WithTimeout(c.t.Context(), require.Patience)
	defer cancel()
	var got []string
	for e, err := range c.client.Read(ctx, client.ReadOptions{Member: member, From: from, Follow: true}) {
		if err != nil {
			c.t.Fatalf("member %d, after %d of %d entries: %v", member, len(got), len(want)-int(from), err)
		}
		got = append(got, string(e.Data))
		if e.Kind == client.Change {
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

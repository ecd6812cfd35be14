//go:build linux

package harness

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/testkit/clustertest"
	"github.com/pawl-bft/pawl/internal/testkit/require"
	"github.com/pawl-bft/pawl/internal/testkit/setuptest"
)

// Options describes a cluster. The zero value is three nodes on swtpm and loopback.
type Options struct {
	Nodes int
	// Soft uses soft wormholes.
	Soft bool
	// Namespaces gives each node a host of its own on Cluster.Network.
	Namespaces bool
	// Init holds more flags for `pawl init`.
	Init []string
	// Program makes the cluster and runs its nodes, instead of the built program.
	Program string
}

// Cluster is what `pawl init` made, and the processes that run it.
type Cluster struct {
	// Dir is the folder given to init, File the cluster file and Key the client's.
	Dir, File, Key string
	// BasePort is the first of 99 ports. The cluster uses none of the last 15.
	BasePort int
	Nodes    []*Node
	Network  *Network

	t        testing.TB
	observer *client.Client
}

// New makes a cluster, and starts its TPMs but not its nodes.
func New(t testing.TB, o Options) *Cluster {
	t.Helper()
	dir, size := filepath.Join(t.TempDir(), "cluster"), cmp.Or(o.Nodes, 3)
	c := &Cluster{t: t, Dir: dir, File: filepath.Join(dir, "cluster.yaml"), Key: filepath.Join(dir, "client.key"), BasePort: setuptest.BasePort(t)}
	if o.Namespaces {
		c.Network = NewNetwork(t, size)
	}
	program := cmp.Or(o.Program, Program())
	var tpms, addresses []string
	for number := 1; number <= size; number++ {
		n := NewNode(t, number, filepath.Join(dir, fmt.Sprint("node", number), "node.yaml"))
		if !o.Soft {
			n.TPM = NewTPM(t)
			tpms = append(tpms, n.TPM.Address())
		}
		n.Program, n.Network = program, c.Network
		if n.Network != nil {
			addresses = append(addresses, fmt.Sprint(n.Network.IP(number), ":", c.BasePort))
		}
		c.Nodes = append(c.Nodes, n)
	}
	args := []string{"init", "--dir", dir, "--nodes", strconv.Itoa(size), "--base-port", strconv.Itoa(c.BasePort)}
	if tpms != nil {
		args = append(args, "--tpm", strings.Join(tpms, ","))
	}
	if addresses != nil {
		args = append(args, "--addresses", strings.Join(addresses, ","))
	}
	Spawn(t, exec.Command(program, append(args, o.Init...)...)).Succeed()
	c.observer = c.Client()
	return c
}

// Node returns a member's node.
func (c *Cluster) Node(number int) *Node {
	return c.Nodes[slices.IndexFunc(c.Nodes, func(n *Node) bool { return n.Number == number })]
}

// Start starts the given members, or all that are down, and waits until they listen.
func (c *Cluster) Start(members ...int) {
	c.t.Helper()
	var started []*Node
	for _, n := range c.Nodes {
		if slices.Contains(members, n.Number) || len(members) == 0 && !n.Up() {
			n.Launch()
			started = append(started, n)
		}
	}
	for _, n := range started {
		n.AwaitLog("msg=started")
	}
}

// Command starts a client command of the program, such as "submit", on this cluster.
func (c *Cluster) Command(stdin io.Reader, command string, args ...string) *Process {
	c.t.Helper()
	return Start(c.t, stdin, append([]string{command, "--cluster", c.File}, args...)...)
}

// Must runs a client command, requires success, and returns its stdout.
func (c *Cluster) Must(command string, args ...string) string {
	c.t.Helper()
	return c.Command(nil, command, args...).Succeed()
}

// Client opens a client that lasts until the test ends.
func (c *Cluster) Client(options ...client.Option) *client.Client {
	c.t.Helper()
	return clustertest.OpenClient(c.t, c.File, c.Key, options...)
}

// Status asks all members.
func (c *Cluster) Status() client.Status { return c.observer.Status(context.Background()) }

// StatusOf returns one member's account of itself.
func (c *Cluster) StatusOf(member int) client.MemberStatus {
	return clustertest.StatusOf(c.observer, member)
}

// Converge waits until every node that is up is ordering, is linked to the others,
// and can prove all that any of them had ordered at the call. It works under load,
// and returns how long it took.
func (c *Cluster) Converge() time.Duration {
	c.t.Helper()
	defer func() {
		if c.t.Failed() {
			c.t.Logf("the members say: %+v", c.Status().Members)
		}
	}()
	start := time.Now()
	var up []int
	for _, n := range c.Nodes {
		if n.Up() {
			up = append(up, n.Number)
		}
	}
	var size uint64
	for _, m := range c.Status().Members {
		size = max(size, m.Size)
	}
	require.Eventually(c.t, fmt.Sprintf("members %v to reach entry %d", up, size), func() bool {
		return !slices.ContainsFunc(c.Status().Members, func(m client.MemberStatus) bool {
			unlinked := func(other int) bool { return other != m.Member && !slices.Contains(m.Linked, other) }
			return slices.Contains(up, m.Member) && (m.State != client.StateOrdering || m.CosignedSize < size || slices.ContainsFunc(up, unlinked))
		})
	})
	return time.Since(start)
}

// SameLog requires `pawl log --node` to print the same on every node that is up,
// once they have converged, and returns that as JSON lines. Nothing may be writing.
func (c *Cluster) SameLog(flags ...string) string {
	c.t.Helper()
	c.Converge()
	var logs []*Process
	for _, n := range c.Nodes {
		if n.Up() {
			logs = append(logs, c.Command(nil, "log", append([]string{"--json", "--node", strconv.Itoa(n.Number)}, flags...)...))
		}
	}
	first := logs[0].Succeed()
	for _, p := range logs[1:] {
		if other := p.Succeed(); other != first {
			c.t.Fatalf("%s and %s differ, with %d and %d entries", logs[0], p, strings.Count(first, "\n"), strings.Count(other, "\n"))
		}
	}
	return first
}

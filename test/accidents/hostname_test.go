//go:build linux

package accidents_test

import (
	"fmt"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/pawl-bft/pawl/internal/testkit/harness"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

const widened = "listens on every interface"

// withHosts gives a node a host name and an /etc/hosts, in namespaces of its own.
// Its network has no route out, so a name that is not listed fails at once.
func withHosts(t *testing.T, n *harness.Node, hostname, hosts string) {
	t.Helper()
	const script = `hostname "$0" && mount --bind "$1" /etc/hosts && shift && exec "$@"`
	n.Wrapper = []string{"unshare", "--mount", "--uts", "sh", "-c", script, hostname, write(t, "hosts", hosts)}
}

// listedAs has the nodes use a cluster file that lists each member as given. In
// the patterns, # stands for the member's number.
func listedAs(t *testing.T, c *harness.Cluster, patterns ...string) {
	t.Helper()
	text := string(require.Value(os.ReadFile(c.File)))
	for _, n := range c.Nodes {
		list := strings.ReplaceAll(`"`+strings.Join(patterns, "\"\n      - \"")+`"`, "#", fmt.Sprint(n.Number))
		text = strings.Replace(text, fmt.Sprintf(`"%s:%d"`, c.Network.IP(n.Number), c.BasePort), list, 1)
	}
	file := write(t, "named.yaml", text)
	for _, n := range c.Nodes {
		n.Flags = []string{"--cluster", file}
	}
}

func reachable(t *testing.T, c *harness.Cluster, member int) bool {
	t.Helper()
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", fmt.Sprint(c.Network.IP(member), ":", c.BasePort))
	return err == nil && conn.Close() == nil
}

func TestMembersWhoseNamesAreLoopbackFormACluster(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{Soft: true, Namespaces: true})
	port := fmt.Sprint(":", c.BasePort)
	// The last address is covered by the first, once that is bound on every interface.
	listedAs(t, c, "node#.test"+port, "quic://node#.test"+port, "/dns4/node#.test/tcp/"+port[1:])
	for i, own := range []string{"127.0.1.1 node1.test\n", "127.0.0.1 node2.test\n", "127.0.0.1 node3.test\n::1 node3.test\n"} {
		hosts := own
		for _, other := range c.Nodes {
			if other.Number != i+1 {
				hosts += fmt.Sprintf("%s node%d.test\n", c.Network.IP(other.Number), other.Number)
			}
		}
		withHosts(t, c.Nodes[i], "machine", hosts)
	}
	c.Start()
	for _, n := range c.Nodes {
		if !reachable(t, c, n.Number) {
			t.Fatalf("member %d listens on loopback alone", n.Number)
		}
		n.AwaitLog(widened)
	}
	c.Converge()
	c.Must("submit", "hello")

	// The log line says that "listen" chooses one interface.
	n := c.Node(1)
	n.Stop()
	n.Flags = append(n.Flags, "--listen", c.Network.IP(1)+port)
	n.Start()
	c.Converge()
	if strings.Contains(n.Stderr(), widened) {
		t.Error("member 1 ignores its setting")
	}
}

func TestOnlyAMachinesNameOpensEveryInterface(t *testing.T) {
	t.Parallel()
	c := harness.New(t, harness.Options{Soft: true, Namespaces: true})
	for _, s := range []struct {
		what, name, hostname, hosts string
		open                        bool
	}{
		{"Debian's address", "node#.test", "machine", "127.0.1.1 node1.test\n", true},
		{"the host name", "node#.test", "node1", "127.0.0.1 node1.test\n", true},
		{"an alias", "node#.test", "machine", "127.0.0.1 node1.test\n", false},
		{"a shared port", "node#.test", "node1", "127.0.1.1 node1.test\n127.0.1.2 node2.test\n", false},
		{"localhost", "node#.localhost", "node1", "127.0.0.1 node1.localhost\n", false},
	} {
		listedAs(t, c, fmt.Sprint(s.name, ":", c.BasePort))
		withHosts(t, c.Node(1), s.hostname, s.hosts)
		c.Start(1)
		if reachable(t, c, 1) != s.open {
			t.Errorf("with %s, whether other hosts reach the member is not %t", s.what, s.open)
		}
		c.Node(1).Stop()
	}
}

//go:build linux

package harness

import (
	"fmt"
	"os/exec"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"
)

// networks numbers the networks of this test run, which share a namespace.
var networks atomic.Int32

// Network joins hosts, numbered from 1, by a bridge. Each host is a network
// namespace. The test itself is on the bridge too, and is never cut off.
type Network struct {
	t      testing.TB
	number int32
	// hosts holds the process that keeps each namespace alive. A namespace has no
	// name, so none can be left behind.
	hosts map[int]*Process
}

// NewNetwork makes a network, or skips the test without root.
func NewNetwork(t testing.TB, hosts int) *Network {
	t.Helper()
	requireRoot(t, "ip", "nft", "nsenter")
	n := &Network{t: t, number: networks.Add(1), hosts: map[int]*Process{}}
	bridge := fmt.Sprint("pawl", n.number)
	// A bridge without an address of its own would change it as ports come and go.
	tool(t, fmt.Sprintf("link add %[1]s address 02:00:00:00:00:01 type bridge\naddress add %[2]s/24 dev %[1]s\nlink set %[1]s up\n",
		bridge, n.IP(254)), "ip", "-batch", "-")
	t.Cleanup(func() { tool(t, "", "ip", "link", "delete", bridge) })
	for host := 1; host <= hosts; host++ {
		holder := exec.Command("sleep", "infinity")
		holder.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
		n.hosts[host] = Spawn(t, holder)
		tool(t, fmt.Sprintf("link add %[1]s-%[2]d type veth peer name eth0 netns %[3]d\nlink set %[1]s-%[2]d master %[1]s up\n",
			bridge, host, n.hosts[host].Pid()), "ip", "-batch", "-")
		tool(t, fmt.Sprintf("link set lo up\naddress add %s/24 dev eth0\nlink set eth0 up\n", n.IP(host)), n.enter(host, "ip", "-batch", "-")...)
		n.nft(host, "add table ip faults; add chain ip faults input { type filter hook input priority 0; }")
	}
	return n
}

// IP returns a host's address.
func (n *Network) IP(host int) string { return fmt.Sprintf("10.77.%d.%d", n.number, host) }

// Command returns a command that runs on a host, under the pid that it starts with.
func (n *Network) Command(host int, args ...string) *exec.Cmd {
	args = n.enter(host, args...)
	return exec.Command(args[0], args[1:]...)
}

// Drop loses all packets from one host to another. They are lost on arrival, so
// the sender gets no error.
func (n *Network) Drop(from, to int) {
	n.t.Helper()
	n.nft(to, "add rule ip faults input ip saddr "+n.IP(from)+" drop")
}

// Isolate cuts a host from all others, both ways.
func (n *Network) Isolate(host int) {
	n.t.Helper()
	for other := range n.hosts {
		if other != host {
			n.Drop(host, other)
			n.Drop(other, host)
		}
	}
}

// Heal ends all partitions.
func (n *Network) Heal() {
	n.t.Helper()
	for host := range n.hosts {
		n.nft(host, "flush chain ip faults input")
	}
}

func (n *Network) nft(host int, script string) {
	n.t.Helper()
	tool(n.t, "", n.enter(host, "nft", script)...)
}

func (n *Network) enter(host int, args ...string) []string {
	return append([]string{"nsenter", "--net", "--target", strconv.Itoa(n.hosts[host].Pid())}, args...)
}

//go:build linux

package harness

import "fmt"

// Tap puts a tap device on the bridge, for a virtual machine, and returns its name.
func (n *Network) Tap() string {
	n.t.Helper()
	name := fmt.Sprint("pawl", n.number, "-tap")
	tool(n.t, fmt.Sprintf("tuntap add %[1]s mode tap\nlink set %[1]s master pawl%[2]d up\n", name, n.number), "ip", "-batch", "-")
	return name
}

// Package ports hands out blocks of loopback ports to clusters that share a
// machine, as those of the demo and of parallel tests do.
//
// Asking the kernel for a free port and closing it again is a race, and a
// restarted member needs its old port back. So a block is claimed by holding its
// last port open, which excludes every process that plays by this rule and ends
// with the holder. Blocks lie below the range that outgoing connections draw on.
package ports

import (
	"errors"
	"math/rand/v2"
	"net"
	"strconv"
	"syscall"
)

const (
	// Size is the number of ports in a block, of which the last is not for use.
	Size = 100

	first  = 12000
	blocks = 200
)

// Block is a claim on the TCP and UDP ports Base to Base+98 of 127.0.0.1.
type Block struct {
	Base  int
	claim net.Listener
}

// Reserve claims a block in which every port is free.
func Reserve() (*Block, error) {
	for _, i := range rand.Perm(blocks) {
		base := first + i*Size
		claim, err := net.Listen("tcp4", address(base+Size-1))
		if err != nil {
			continue
		}
		if unused(base) {
			return &Block{Base: base, claim: claim}, nil
		}
		_ = claim.Close()
	}
	return nil, errors.New("no block of 100 loopback ports is free; check that the loopback interface is up")
}

// Release gives the block up.
func (b *Block) Release() { _ = b.claim.Close() }

// unused finds the programs that do not play by the rule.
func unused(base int) bool {
	// A child forked meanwhile would hold a probed port until it called exec.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	for port := base; port < base+Size-1; port++ {
		tcp, err := net.Listen("tcp4", address(port))
		if err != nil {
			return false
		}
		_ = tcp.Close()
		udp, err := net.ListenPacket("udp4", address(port))
		if err != nil {
			return false
		}
		_ = udp.Close()
	}
	return true
}

func address(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

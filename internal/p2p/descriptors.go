package p2p

import (
	"math"
	"syscall"
)

const (
	// reservedFiles are never given to connections. They cover the store's 64 cached
	// files and those in use, the monitor's 64 connections, the wormhole, the
	// listeners and the runtime.
	reservedFiles = 256
	// filesPerMember covers a member's inbound connections, and the dials to it that
	// overlap during a partition.
	filesPerMember = 3 * maxMemberConnections
)

// OpenFileLimit returns how many descriptors the process may hold. Go has raised
// that to the hard limit by the time a program starts.
func OpenFileLimit() int {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return math.MaxInt32
	}
	return int(min(limit.Cur, math.MaxInt32))
}

// socketShares divides a member's descriptors among inbound TCP connections, so
// that no crowd leaves the store or the other members without one.
type socketShares struct {
	clients, strangers, handshakes int
}

// filesWanted returns the least limit on open files at which every share is whole.
func filesWanted(members int) int {
	return reservedFiles + members*filesPerMember + MaxClients + maxStrangers + maxHandshakes
}

// shareSockets favours clients, since the other two kinds make room for a newcomer
// by themselves. A limit too low even for the reserve still leaves a quarter to share.
func shareSockets(files, members int) socketShares {
	spare := max(files-reservedFiles-members*filesPerMember, files/4)
	strangers := min(maxStrangers, max(1, spare/32))
	clients := min(MaxClients, spare-strangers-spare/8)
	return socketShares{clients: clients, strangers: strangers, handshakes: min(maxHandshakes, max(1, spare-strangers-clients))}
}

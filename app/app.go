// Package app defines the state machine that a cluster replicates.
package app

import "io"

// MaxResultSize bounds the result of one command. A longer one is withheld, and
// its client is told so; the command has still been applied.
const MaxResultSize = 2 << 20

// Command is one ordered request.
type Command struct {
	// Index is the command's place in the agreed order.
	Index uint64
	// Client is the authenticated sender, written as in the cluster file.
	Client string
	// Data is the request. It is only valid during Apply.
	Data []byte
}

// Application is a deterministic state machine. Every member runs its own copy,
// and calls it from one goroutine at a time.
//
// The member keeps it durable: after a restart it restores the latest snapshot
// and applies the commands that followed. So Apply must have no effect outside
// the state that Snapshot writes.
//
// Members compare their snapshots. One whose state differs from the others' says so in
// its log and in "pawl status".
type Application interface {
	// Apply executes a command and returns its result, which the caller keeps.
	// Both the result and the new state depend only on the commands so far.
	// Clients may be faulty, so it must cope with any Data.
	Apply(cmd Command) []byte
	// Snapshot writes the whole state. Equal states must give equal bytes,
	// because members compare their snapshots by hash.
	Snapshot(w io.Writer) error
	// Restore replaces the whole state with one that Snapshot wrote.
	Restore(r io.Reader) error
}

// Upgradable is an Application whose behaviour differs between builds. Each difference
// is a feature, which the admins switch on once every member's build supports it. Until
// then a build must act as the one before, to the byte, in results and in snapshots.
type Upgradable interface {
	Application
	// Features names what this build supports, oldest first. A later build may only add
	// names at the end. A name is a letter and up to 31 more of a-z, 0-9, '.' and '-'.
	// "none" and names that begin with "pawl." are Pawl's own.
	Features() []string
	// SetFeatures gives all the features that are on, for the calls that follow. It is
	// called before the first command, at each switch, and after Restore. Every member
	// sees a switch between the same two commands. Only some restore a snapshot, so a
	// call that repeats what held when the state was written must not change the state.
	SetFeatures(on []string)
}

// Package serve is a member's side of the client protocol. It does access
// control, admission and fairness, and leaves the log itself to a Backend.
package serve

import (
	"context"
	"errors"

	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/ledger"
	"github.com/pawl-bft/pawl/internal/member/divergence"
	"github.com/pawl-bft/pawl/wormhole"
)

// Errors that a Backend returns or wraps, and that clients tell apart. Any other
// error tells the client to try another member.
var (
	ErrNotAllowed     = errors.New("not allowed")
	ErrOutOfTurn      = errors.New("the batch is not the next of its session")
	ErrSessionExpired = errors.New("the session has expired")
	ErrOverloaded     = errors.New("the member is overloaded")
	ErrPruned         = errors.New("the entry was pruned")
	ErrResultGone     = errors.New("the result is no longer held")
	ErrResultTooLarge = errors.New("the result is too large")
	// ErrDiskFull is for a batch or a barrier. Its text is all that a client of the first
	// release knows of it.
	ErrDiskFull = errors.New("members' disks are full: `pawl status` says how to make room")
	// ErrInvalid marks a request that is wrong in itself, so that no retry helps.
	ErrInvalid = errors.New("invalid request")
)

// Backend is the member behind the server. All its methods are called from many
// goroutines at once.
type Backend interface {
	// Submit queues a batch whose signature and right to write have been checked.
	// Batches from one goroutine must enter the member's stream in order. It may
	// block while the member is full, until ctx ends.
	//
	// Unless Submit fails, it calls placed exactly once, from any goroutine: with
	// the index of the batch's first message, also if the batch was ordered
	// earlier or through another member; or with the reason why it was dropped.
	// The batch counts against the server's memory budget until then, even if
	// ctx ends first. placed never blocks.
	Submit(ctx context.Context, batch *atomicbcast.Batch, placed func(index uint64, err error)) error

	// Checkpoint waits for a cosigned checkpoint of at least size entries that
	// the member's own log has reached, and returns the newest. With size 0 it
	// returns at once, with the zero value if there is none yet.
	Checkpoint(ctx context.Context, size uint64) (ledger.Cosigned, error)

	// Horizon returns the size that a checkpoint must reach to cover all that the
	// member has signed. It is not known while the member may have signed a
	// checkpoint that it lost in a power cut.
	Horizon() (size uint64, known bool)

	// Barrier has the cluster order a batch that leaves no entry, and returns the
	// log's size after it. That covers all that was acknowledged before the call.
	Barrier(ctx context.Context) (size uint64, err error)

	// Chain returns the verified handovers. It must reach the signers of every
	// checkpoint that Checkpoint has returned. It is called for every response.
	Chain() roster.Chain

	// Roster returns the roster in force, which rules access. It is called for
	// every batch.
	Roster() *roster.Roster

	// Waive takes the admins' waiver for a restart. A refusal wraps ErrInvalid.
	Waive(ctx context.Context, waiver *roster.Change) error

	// Support returns the member's signature for a switch that the admins have approved.
	// A refusal that is final wraps ErrInvalid.
	Support(ctx context.Context, c *roster.Change) (signature []byte, err error)

	// Tree returns the log's Merkle tree. A state transfer may replace it.
	Tree() *ledger.Tree

	// Batch returns the encoded batch that holds the entry at index, and the
	// index of the batch's first message. The server does not change the bytes.
	Batch(index uint64) (first uint64, encoded []byte, err error)

	// Result waits until the member has applied the entry at index, and returns
	// the result if that entry was the session's command or change of that sequence.
	// Otherwise it fails with ErrResultGone. A session sends one command at a time.
	Result(ctx context.Context, session atomicbcast.Session, sequence, index uint64) ([]byte, error)

	// Coordinator returns the member likely to coordinate the next instance, or
	// 0. It is called for every acknowledgement, so it must be cheap.
	Coordinator() int

	// Status describes the member, without waiting for disk, wormhole or peers.
	Status() Status

	// Agree proposes value in the named agreement, and waits for the decision.
	Agree(ctx context.Context, protocol, name string, value []byte) ([]byte, error)
}

// State is what a member is doing, in a form for people and for scripts.
type State string

// The states of a member. Only one that is Ordering counts towards a quorum.
const (
	Ordering           State = "ordering"
	CatchingUp         State = "catching up"
	WaitingForMembers  State = "waiting for members"
	WaitingForWormhole State = "waiting for its wormhole"
	WaitingForDisk     State = "waiting for its disk"
	Diverged           State = "diverged"
)

// Status is a member's account of itself. The server adds the log's size, its
// first index and the cosigned size.
type Status struct {
	State State
	// Reason says why the member is not ordering.
	Reason string
	// Instance is the latest decided instance.
	Instance uint64
	// Linked, Suspected and Convicted list other members by number.
	Linked, Suspected, Convicted []int
	// Wormhole is the kind of the member's wormhole.
	Wormhole string
	// Version is the release that the member runs.
	Version string
	Epoch   uint64
	// Stream numbers the member's own stream.
	Stream int
	// Gap is where the wormhole stands, if that stream cannot go on.
	Gap *wormhole.Mark
	// Waiver is the admins' waiver that the member holds for its epoch, or nil.
	Waiver *roster.Change
	// Halted is set while it decides nothing, because it has agreed to a restart.
	Halted bool
	// Doubted is set if it keeps out of a restart, because its data folder is new or old.
	Doubted bool
	// Features holds what its program supports, and FeaturesOn what is on in its state.
	Features, FeaturesOn feature.Set
	// Finding is what it has found out about its application's state. Differing lists the
	// linked members that have another.
	Finding   divergence.Finding
	Differing []int
}

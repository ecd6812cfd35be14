package replica

import (
	"time"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/atomicbcast"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/member/store"
	"github.com/pawl-bft/pawl/wormhole"
)

// Config describes one member.
type Config struct {
	// Chain is the first roster, and any handovers known beforehand.
	Chain roster.Chain
	// Member and Key say who this is. A member that was added later follows the
	// log in silence up to the change that seats it.
	Member int
	Key    roster.Key
	// Sign signs with the node key. Verify checks signatures, but for those of
	// clients' batches if VerifyBatches is set.
	Sign          func(statement []byte) []byte
	Verify        roster.Verify
	VerifyBatches func(cluster [32]byte, batches []*atomicbcast.Batch) []bool
	// Verifier returns the public side of a member's wormhole.
	Verifier func(kind string, identity []byte) (wormhole.Verifier, error)
	// Jump returns the bits that a power cut sets in the own wormhole's counter. It is
	// called only after Marked. Unused is that counter at enrolment, if this is known to
	// be the first start with the wormhole, and otherwise nil.
	Jump   func() uint64
	Unused *uint64
	// Coin flips an unpredictable coin.
	Coin func() bool

	// Application must be in its initial state. ClientName writes a key as the
	// application is to see it.
	Application app.Application
	ClientName  func(roster.Key) string
	// Program says which features this member supports, and Founding which the cluster
	// started with.
	Program  feature.Program
	Founding feature.Set

	// Timeout is the muteness detector's base, and the unit of all other waits.
	Timeout time.Duration
	// SnapshotInterval is the least weight between snapshots. It must be the
	// same on all members.
	SnapshotInterval uint64
	// Retain is how many of the latest messages to keep at least, or 0 for all.
	Retain uint64
	// Window and WasteLimit are for tests, which leave them at zero or make them
	// small. They must be the same on all members.
	Window     atomicbcast.Window
	WasteLimit int
	// Store's Cluster and Member are filled in by Open. With its ReadOnly set, the replica
	// serves readers, and must not be given events or stepped.
	Store store.Options
}

// Package restored describes the old log that a restored cluster begins with.
package restored

import (
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/format/ledger"
)

// From is the part of a cluster file that says what the cluster was restored from. The
// cluster's id covers all of it.
type From struct {
	// Cluster is the old cluster's id.
	Cluster [32]byte
	// Checkpoint is where the old log ends, and so where the new cluster begins to order.
	ledger.Checkpoint
	// Pruned is the frontier before the first entry that the new cluster holds.
	Pruned ledger.Frontier
	// Base is the SHA-256 of the base's manifest, which proves all that members keep
	// of the old log.
	Base [32]byte
	// Features says under which features the old commands ran.
	Features feature.History
}

// Encode writes the fields for the cluster's id.
func (f *From) Encode(w *codec.Writer) {
	w.Bytes64(f.Cluster[:])
	w.Uint64(f.Size)
	w.Bytes64(f.Root[:])
	w.Bytes64(f.Base[:])
	w.Bytes64(f.PrunedBytes())
	w.Bytes64(f.Features.Bytes())
}

// PrunedBytes encodes Pruned, as nothing if the log is whole.
func (f *From) PrunedBytes() []byte {
	if f.Pruned.Size == 0 {
		return nil
	}
	return f.Pruned.Bytes()
}

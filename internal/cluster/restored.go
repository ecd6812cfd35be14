package cluster

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"math"

	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/restored"
	"github.com/pawl-bft/pawl/internal/format/ledger"
)

// readRestored returns nil for a cluster that began with an empty log.
func readRestored(f config.Field) *restored.From {
	if !f.Present() {
		return nil
	}
	s := f.Section("cluster", "size", "root", "base", "pruned", "features")
	from := &restored.From{Base: read32(s.Field("base").Require(restoreIt), "a hash")}
	from.Size = uint64(s.Field("size").Require(restoreIt).Int(0, min(ledger.MaxSize, math.MaxInt)))
	from.Root = read32(s.Field("root").Require(restoreIt), "a hash")
	id, err := hex.DecodeString(s.Field("cluster").Require(restoreIt).Text())
	if err != nil || len(id) != len(from.Cluster) {
		s.Field("cluster").Fail("not a cluster's id; %s", restoreIt)
	}
	copy(from.Cluster[:], id)
	if pruned := s.Field("pruned"); pruned.Present() {
		from.Pruned, err = ledger.ParseFrontier(readBase64(pruned))
		if err != nil || from.Pruned.Size > from.Size {
			pruned.Fail("not a place in the old log; %s", restoreIt)
		}
	}
	from.Features, err = feature.ParseHistory(readBase64(s.Field("features")))
	if err != nil {
		s.Field("features").Fail("%w; %s", err, restoreIt)
	}
	return from
}

func appendRestored(b []byte, from *restored.From) []byte {
	if from == nil {
		return b
	}
	field := func(key string, value []byte) {
		if len(value) > 0 {
			b = fmt.Appendf(b, "  %s: %q\n", key, base64.StdEncoding.EncodeToString(value))
		}
	}
	b = fmt.Appendf(b, "\n# The log begins with that of another cluster, up to this size.\nrestored:\n  cluster: \"%x\"\n  size: %d\n", from.Cluster, from.Size)
	field("root", from.Root[:])
	field("base", from.Base[:])
	field("pruned", from.PrunedBytes())
	field("features", from.Features.Bytes())
	return b
}

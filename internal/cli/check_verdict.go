package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pawl-bft/pawl/internal/member/membership"
	"github.com/pawl-bft/pawl/internal/member/store"
)

// findings is what a check has found in a data folder.
type findings struct {
	store.Report
	// lost names the replica's small files that have no sound copy, and that a start
	// does not replace.
	lost []string
	// base is the part of the damage that lies in a restored cluster's old log.
	base []*store.DamageError
	// alone is set if the cluster is known to have no other member.
	alone bool
}

// verdict says what a start will do with a damaged folder, and what to do if that is
// not enough.
func (f findings) verdict() string {
	replace := "Move the folder away, and start the node on an empty one while the other members are ordering. " +
		"If they have pruned, it needs retain set"
	mend := "start the node, which mends it from its peers"
	if f.alone {
		replace = "The cluster has no other member, so what is lost can come only from a backup"
		mend = "a start will not mend it. " + replace
	}
	switch {
	case f.MetaLost:
		return "the node will not start on it, since only meta says whose it is and where its log starts. " + replace
	case f.RunsLost && f.Stranded && !f.alone:
		return "a start may not mend it: the log is pruned, so only a peer's later snapshot would replace its index. " + replace
	case f.RunsLost:
		return "a start will not mend it: the log is pruned, so its index cannot be rebuilt, and reads of older entries will fail. " + replace
	case !f.NeedsPeers() && len(f.base) > 0 && f.alone:
		mend = `give it the backup again, with "pawl restore"`
	case !f.NeedsPeers() && len(f.base) == 0:
		mend = "start the node, which mends it by itself"
	}
	switch {
	case slices.Contains(f.lost, membership.File):
		return fmt.Sprintf("the node will not start on it. Move %s out of the folder while the other members are ordering, and check again", strings.Join(f.lost, ", "))
	case len(f.lost) > 0:
		return fmt.Sprintf("a start will not mend the evidence, though the conviction stands. Move %s out of the folder, and check again", strings.Join(f.lost, ", "))
	}
	return mend
}

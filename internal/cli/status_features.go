package cli

import (
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/admin"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
)

// writeBuilds says which version each member runs, and where the features stand.
func (r statusReport) writeBuilds(w io.Writer) {
	running := map[string][]int{}
	for _, m := range r.Members {
		if m.Version != "" {
			running[m.Version] = append(running[m.Version], m.Member)
		}
	}
	if len(running) > 0 {
		fmt.Fprintln(w)
	}
	for _, version := range slices.Sorted(maps.Keys(running)) {
		fmt.Fprintf(w, "Version %s runs on %s.\n", version, admin.Members(running[version]))
	}
	if len(r.FeaturesOn) > 0 {
		fmt.Fprintf(w, "The cluster has %v on.\n", feature.Set(r.FeaturesOn))
	}
	if len(r.FeaturesAvailable) > 0 {
		fmt.Fprintf(w, "All members support %v, which \"pawl member features\" can switch on.\n", feature.Set(r.FeaturesAvailable))
	}
}

// lacking is the note on a member whose program lacks a feature that is on.
func (r statusReport) lacking(m memberReport) string {
	lacking := feature.Set(r.FeaturesOn).Without(m.Features)
	if !m.Reachable || len(lacking) == 0 {
		return ""
	}
	return fmt.Sprintf("lacks %v, so it cannot take part: upgrade it", lacking)
}

package membership

import (
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/feature"
)

// promise is what a member has signed its support for.
//
// That signature can be ordered at any time until the roster changes. If the member went
// back to an older build meanwhile, the switch would catch it without the feature. So it
// stores the promise first, and no build that lacks the feature opens the folder while
// the promise holds. The first release cannot read the file at all.
type promise struct {
	// Version is the roster's.
	Version  uint64
	Features feature.Set
}

// Promised returns the features that a switch may still turn on with this member's support.
func (rs *Records) Promised() feature.Set {
	if rs.promise.Version < rs.Chain.Latest().Version {
		return nil
	}
	return rs.promise.Features
}

// Promise adds to the features that are promised under a roster version, and reports
// whether the file must be written.
func (rs *Records) Promise(version uint64, features feature.Set) (changed bool) {
	before := rs.promise
	rs.promise = promise{Version: max(version, before.Version), Features: rs.Promised().With(features)}
	return rs.promise.Version != before.Version || !slices.Equal(rs.promise.Features, before.Features)
}

// CheckPromise returns an error that wraps feature.ErrLacking, unless the program can keep the promise.
func (rs *Records) CheckPromise(program feature.Program) error {
	if lacking := rs.Promised().Without(program.Supported()); len(lacking) > 0 {
		return fmt.Errorf("%w that the member has promised the admins: run a build that supports %v", feature.ErrLacking, lacking)
	}
	return nil
}

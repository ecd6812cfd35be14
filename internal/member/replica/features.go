package replica

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/app"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/member/peers"
)

// Support returns the member's signature for a switch that the admins have approved.
func (r *Replica) Support(c *roster.Change) ([]byte, error) {
	if r.err != nil {
		return nil, ErrNotOrdering
	}
	if c.Version > r.epochs.Roster().Version {
		return nil, fmt.Errorf("it is still catching up to roster version %d", c.Version)
	}
	if err := r.epochs.CheckSwitch(c); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	if lacking := c.Features.Without(r.cfg.Program.Supported()); len(lacking) > 0 {
		return nil, fmt.Errorf("%w: its program lacks %v", ErrUnsupported, lacking)
	}
	if r.records.Promise(c.Version, c.Features) {
		r.saveRecords()
	}
	if r.err != nil {
		return nil, r.err
	}
	return r.cfg.Sign(c.SupportStatement(r.cluster)), nil
}

// ErrUnsupported is Support's error where asking again would not help.
var ErrUnsupported = errors.New("the member does not support the switch")

// adoptFeatures tells the application what is on, unless the program lacks some of it.
func adoptFeatures(cfg Config, on feature.Set) error {
	if err := cfg.Program.Check(on); err != nil {
		return err
	}
	if a, ok := cfg.Application.(app.Upgradable); ok {
		a.SetFeatures(slices.Clone(on))
	}
	return nil
}

// mayFollow reports whether a peer gets frames, given the features that are on.
//
// A later release stops by itself at a switch that it cannot follow. The first takes the
// switch for a malformed change, and would go on with another state. Without frames it
// decides nothing more. It is known by its report, so a peer gets none before that.
func mayFollow(p *peers.Peer, on feature.Set) bool {
	return len(on) == 0 || p.Report != nil && !p.FirstRelease()
}

// checkSnapshotFeatures refuses a snapshot before the application sees it.
func checkSnapshotFeatures(cfg Config, on feature.Set) error {
	if missing := cfg.Founding.Without(on); len(missing) > 0 {
		return fmt.Errorf("the cluster was made with %v, and a release that knows no features has run it without: go on with that release", missing)
	}
	return cfg.Program.Check(on)
}

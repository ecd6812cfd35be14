package epoch

import (
	"errors"
	"fmt"
	"slices"

	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/roster"
	"github.com/pawl-bft/pawl/internal/format/codec"
	"github.com/pawl-bft/pawl/internal/member/step"
)

// errNoChange is what the first release makes of an entry that it cannot parse.
var errNoChange = errors.New("this is not a membership change")

// Features returns the features that are on in this epoch.
func (t *Table) Features() feature.Set { return t.features }

// CheckSwitch returns why the current roster would refuse a switch, even with the
// support of all members.
func (t *Table) CheckSwitch(c *roster.Change) error {
	if c.Op != roster.Switch {
		return errors.New("the change switches no feature on")
	}
	if err := t.Roster().Approved(c, t.cfg.Verify); err != nil {
		return err
	}
	switch after := len(t.features.With(c.Features)); {
	case after == len(t.features):
		return errors.New("its features are on already")
	case after > feature.MaxCount:
		return fmt.Errorf("it would make %d features, where the limit is %d", after, feature.MaxCount)
	}
	return nil
}

// switchOn carries out a switch. It makes a roster that differs from the last only in its
// version, which clients of every release can follow.
//
// A member of the first release cannot parse a switch. It refuses it with errNoChange,
// and that text goes into its snapshots. While one runs, no switch has its support, so
// all others refuse too. They must use the same words whatever their reason, or their
// results and snapshots would differ from its own. The reason goes to the log instead.
func (t *Table) switchOn(c *roster.Change, size uint64, out *step.Out) error {
	next, err := t.rosterAfterSwitch(c)
	if err != nil {
		out.Note(step.Warning, "refused to switch on %v: %v", c.Features, err)
		return errNoChange
	}
	next.From, next.Restarts = size, slices.Clone(t.restarts)
	t.rosters, t.features = append(t.rosters, next), t.features.With(c.Features)
	out.Note(step.Info, "switched on %v from index %d, with roster version %d", c.Features, size, next.Version)
	return nil
}

func (t *Table) rosterAfterSwitch(c *roster.Change) (*roster.Roster, error) {
	if err := t.CheckSwitch(c); err != nil {
		return nil, err
	}
	if err := t.Roster().Supported(c, t.cfg.Verify); err != nil {
		return nil, err
	}
	return t.Roster().Apply(c)
}

// DecodeFeatures reads the features that are on from a snapshot. They are no part of
// Encode, since a snapshot without features has the first release's bytes.
func (t *Table) DecodeFeatures(r *codec.Reader) { t.features = feature.Decode(r) }
